// The book's elements. Visitors' words only ever become text.
import { ForgeryError, PartialError } from 'skipgraph'

export interface Row {
  key: string
  text: string
  byline: string
  state?: string
  struck?: boolean
  action?: { label: string, run: () => void }
}

/** About how long a hand takes to notice that its target has moved, in milliseconds. */
const REACTION = 700

export function byId<T extends HTMLElement> (id: string, kind: new () => T): T {
  const element = document.getElementById(id)
  if (!(element instanceof kind)) throw new TypeError(`the page lacks #${id}`)
  return element
}

const list = byId('entries', HTMLElement)
const template = byId('entry', HTMLTemplateElement)
const items = new Map<string, HTMLElement>()
/** Where the buttons were before each recent change of the list. */
let formerPlaces: Array<{ button: Element, box: DOMRect, until: number }> = []

/** Replacing a text with itself would clear the selection, and have a screen reader say it again. */
function setText (element: Element | null, text: string): void {
  if (element !== null && element.textContent !== text) element.textContent = text
}

export function showStatus (text: string): void {
  setText(byId('status', HTMLElement), text)
}

export function wordsFor (problem: unknown): string {
  if (problem instanceof PartialError) return 'some of the peers that hold them do not answer'
  if (problem instanceof ForgeryError) return 'a peer has sent something that is not genuine'
  return problem instanceof Error ? problem.message : String(problem)
}

/** Changes only what differs, so that the selection and the focus stay. Rows that stay must keep their order. */
export function showRows (rows: Row[]): void {
  rememberPlaces()
  for (const [key, item] of items) {
    if (rows.some(row => row.key === key)) continue
    item.remove()
    items.delete(key)
  }
  let next = list.firstElementChild
  for (const row of rows) {
    const item = items.get(row.key) ?? template.content.firstElementChild?.cloneNode(true) as HTMLElement
    items.set(row.key, item)
    fill(item, row)
    if (item === next) next = item.nextElementSibling
    else list.insertBefore(item, next)
  }
}

function fill (item: HTMLElement, { text, byline, state = '', struck = false, action }: Row): void {
  setText(item.querySelector('p'), text)
  setText(item.querySelector('.byline'), byline)
  // The notice of a refused click stands in this place, and must outlast changes to other rows.
  if (item.dataset.state !== state) setText(item.querySelector('.state'), state)
  item.dataset.state = state
  item.classList.toggle('struck', struck)
  if (action === undefined) return item.querySelector('button')?.remove()
  const button = item.querySelector('button') ?? item.appendChild(document.createElement('button'))
  setText(button, action.label)
  button.onclick = event => {
    if (event.detail > 1) return // the second half of a double click would undo the first
    if (mayHaveMissed(event, button)) setText(item.querySelector('.state'), 'the list has just moved: press again for this entry')
    else action.run()
  }
}

function rememberPlaces (): void {
  const now = performance.now()
  const places = [...list.querySelectorAll('button')].map(button => ({ button, box: button.getBoundingClientRect(), until: now + REACTION }))
  formerPlaces = [...formerPlaces.filter(place => place.until > now), ...places]
}

/** Whether a click has landed where another button was a moment ago. The keyboard cannot miss. */
function mayHaveMissed ({ detail: clicks, x, y, timeStamp }: MouseEvent, target: Element): boolean {
  const wasUnderPointer = (box: DOMRect): boolean => x >= box.left && x <= box.right && y >= box.top && y <= box.bottom
  return clicks > 0 && formerPlaces.some(({ button, box, until }) => button !== target && until > timeStamp && wasUnderPointer(box))
}
