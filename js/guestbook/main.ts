// A shared guest book. An entry's name is its time, so a listing in reverse has the newest first.
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
import type { PrivateKey } from '@libp2p/interface'
import { webRTCDirect } from '@libp2p/webrtc'
import { webSockets } from '@libp2p/websockets'
import { webTransport } from '@libp2p/webtransport'
import { createLibp2p } from 'libp2p'
import { PartialError, SkipGraph, type IndexRecord, type SkipGraphInit } from 'skipgraph'
import { fromString, toString } from 'uint8arrays'

const PREFIX = 'entries/'
const PAGE_SIZE = 25

async function loadKey (): Promise<PrivateKey> {
  const saved = localStorage.getItem('key')
  if (saved !== null) return privateKeyFromProtobuf(fromString(saved, 'base64'))
  const key = await generateKeyPair('Ed25519')
  localStorage.setItem('key', toString(privateKeyToProtobuf(key), 'base64'))
  return key
}

const key = await loadKey()
const me = key.publicKey.toString()
const settings = await (await fetch('network.json')).json() as Omit<SkipGraphInit, 'key'>
// The node has an identity of its own, since two tabs share the key.
const node = await createLibp2p({
  transports: [webRTCDirect({ rtcConfiguration: { iceServers: [] } }), webTransport(), webSockets()],
  connectionEncrypters: [noise()],
  streamMuxers: [yamux()],
  connectionGater: { denyDialMultiaddr: () => false } // the gateways may be on this machine
})
const index = new SkipGraph(node, { ...settings, key })

function byId<T extends HTMLElement> (id: string, kind: new () => T): T {
  const element = document.getElementById(id)
  if (!(element instanceof kind)) throw new TypeError(`the page lacks #${id}`)
  return element
}

const [status, list, place] = [byId('status', HTMLElement), byId('entries', HTMLElement), byId('place', HTMLElement)]
const [newer, older, input] = [byId('newer', HTMLButtonElement), byId('older', HTMLButtonElement), byId('text', HTMLInputElement)]

function report (problem: unknown): void {
  status.textContent = problem instanceof Error ? problem.message : String(problem)
}

function draw (entry: IndexRecord): HTMLElement {
  const item = document.createElement('li')
  const element = (tag: string, text: string): HTMLElement => Object.assign(item.appendChild(document.createElement(tag)), { textContent: text })
  if (entry.publisher === me) element('button', 'Delete').onclick = () => { index.delete(entry.nameBytes).catch(report) }
  element('p', entry.text ?? '')
  const when = new Date(entry.name.slice(PREFIX.length)).toLocaleString()
  element('small', `${entry.publisher === me ? 'you' : '…' + entry.publisher.slice(-6)}, ${when}`)
  return item
}

/** The last entry of each page before the one in view. */
const trail: IndexRecord[] = []
let last: IndexRecord | undefined
let loading = false
let stale = false

async function load (): Promise<void> {
  const page = trail.length + 1
  const entries: IndexRecord[] = []
  try {
    for await (const entry of index.list({ prefix: PREFIX, reverse: true, after: trail.at(-1), limit: PAGE_SIZE + 1 })) entries.push(entry)
    status.textContent = `Connected. You are …${me.slice(-6)}.`
  } catch (err) {
    report(err)
    if (!(err instanceof PartialError)) return
  }
  if (page !== trail.length + 1) return // the reader has turned the page meanwhile
  last = entries.length > PAGE_SIZE ? entries[PAGE_SIZE - 1] : undefined
  list.replaceChildren(...entries.slice(0, PAGE_SIZE).map(draw))
  place.textContent = `Page ${page}`
  newer.disabled = page === 1
  older.disabled = last === undefined
}

/** Changes that come during a load share the next one. */
async function refresh (): Promise<void> {
  stale = true
  if (loading) return
  for (loading = true; stale;) {
    stale = false
    await load()
  }
  loading = false
}

older.onclick = () => {
  if (last !== undefined) trail.push(last)
  last = undefined
  void refresh()
}
newer.onclick = () => {
  trail.pop()
  last = undefined
  void refresh()
}
byId('sign', HTMLFormElement).onsubmit = event => {
  event.preventDefault()
  const text = input.value
  input.value = ''
  trail.length = 0
  index.put(PREFIX + new Date().toISOString(), text).catch((err: unknown) => {
    input.value ||= text
    report(err)
  })
}

try {
  void refresh()
  // The events only say that the page is to be read again, so they need no values.
  for await (const event of index.watch({ prefix: PREFIX, namesOnly: true, onError: report })) {
    if (event.type !== 'reset') void refresh()
  }
} catch (err) {
  report(err)
}
