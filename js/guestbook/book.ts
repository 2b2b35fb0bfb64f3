// What the book shows, and what its buttons do. The client does the reconnecting, the repeating and the paging.
import type { Page, SkipGraph, Write } from 'skipgraph'
import { byId, showRows, showStatus, wordsFor, type Row } from './view.ts'

const PREFIX = 'entries/'
const PAGE_SIZE = 25

const [newer, older] = [byId('newer', HTMLButtonElement), byId('older', HTMLButtonElement)]
const input = byId('text', HTMLInputElement)

export function openBook (index: SkipGraph, me: string): void {
  let page: Page | undefined
  /** This visitor's writes, by name: until the page has them, or until it is turned. */
  const writes = new Map<string, Write>()
  /** The texts of deleted entries, for Undo. */
  const deleted = new Map<string, string>()

  const pager = index.pager({ prefix: PREFIX, reverse: true, limit: PAGE_SIZE, onChange: read => { page = read; draw() } })
  const outbox = index.outbox({ storage: localStorage, onChange: write => { writes.set(write.name, write); draw() } })
  index.onConnection(draw)

  function status (): string {
    const { state, error } = index.connection
    if (state === 'ended') return `The book is closed to this page: ${wordsFor(error)}.`
    if (state === 'offline') return 'Offline. The page keeps trying, and sends what you write when it is back.'
    if (state === 'connecting' && page?.error === undefined) return 'Connecting…'
    return page?.error === undefined ? `Connected. You are …${me.slice(-6)}.` : `The entries may be out of date: ${wordsFor(page.error)}.`
  }

  function rowOf (name: string, publisher: string, text: string): Row {
    const time = new Date(name.slice(PREFIX.length))
    const author = publisher === me ? 'you' : `…${publisher.slice(-6)}`
    return { key: `${name} ${publisher}`, text, byline: isNaN(time.getTime()) ? author : `${author}, ${time.toLocaleString()}` }
  }

  function ownRow (name: string, text: string): Row {
    const remove = (): void => {
      deleted.set(name, text)
      outbox.delete(name)
    }
    return { ...rowOf(name, me, text), action: { label: 'Delete', run: remove } }
  }

  function writtenRow ({ name, text, state, error }: Write): Row {
    const former = deleted.get(name)
    const row = text === undefined ? { ...rowOf(name, me, former ?? ''), struck: true } : ownRow(name, text)
    if (state === 'failed') {
      const dismiss = (): void => {
        outbox.discard(name)
        writes.delete(name)
        draw()
      }
      return { ...row, struck: false, state: `not ${text === undefined ? 'deleted' : 'sent'}: ${wordsFor(error)}`, action: { label: 'Dismiss', run: dismiss } }
    }
    if (text !== undefined) return { ...row, state: { sending: 'sending…', waiting: 'not sent yet', sent: '' }[state] }
    const action = former === undefined ? undefined : { label: 'Undo', run: () => { outbox.put(name, former) } }
    return { ...row, action, state: { sending: 'deleting…', waiting: 'not deleted yet', sent: 'deleted' }[state] }
  }

  function draw (): void {
    const rows: Row[] = []
    for (const { name, publisher, text = '' } of page?.records ?? []) {
      const write = publisher === me ? writes.get(name) : undefined
      if (write?.state === 'sent' && write.text === text) writes.delete(name)
      if (publisher !== me) rows.push(rowOf(name, publisher, text))
      else if (!writes.has(name)) rows.push(ownRow(name, text))
    }
    rows.push(...[...writes.values()].map(writtenRow))
    showRows(rows.sort((a, b) => a.key < b.key ? 1 : -1))
    showStatus(status())
    newer.disabled = page?.hasPrevious !== true
    older.disabled = page?.hasNext !== true
  }

  function turn (to: 'first' | 'previous' | 'next'): void {
    for (const { name, state } of writes.values()) {
      if (state === 'sent') writes.delete(name)
    }
    pager[to]()
  }

  newer.onclick = () => { turn('previous') }
  older.onclick = () => { turn('next') }
  byId('sign', HTMLFormElement).onsubmit = event => {
    event.preventDefault()
    // Whoever signs again with a text that is still on its way means the same entry.
    const unsent = outbox.writes.find(write => write.text === input.value)
    try {
      outbox.put(unsent?.name ?? newName(), input.value)
      input.value = ''
      if (page?.hasPrevious === true) turn('first')
    } catch (err) {
      showStatus(`Not sent: ${wordsFor(err)}.`)
    }
  }
  byId('submit', HTMLButtonElement).disabled = false
}

let lastTime = 0

/** No two entries share a name, also where the browser's clock is coarse. */
function newName (): string {
  lastTime = Math.max(Date.now(), lastTime + 1)
  return PREFIX + new Date(lastTime).toISOString()
}
