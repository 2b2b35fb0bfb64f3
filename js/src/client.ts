import type { PrivateKey } from '@libp2p/interface'
import { multiaddr, type Multiaddr } from '@multiformats/multiaddr'
import { textOf, type Bytes } from './bytes.js'
import type { Connection } from './connection.js'
import { Door } from './door.js'
import { ForgeryError, PartialError } from './errors.js'
import type { Dialer, Request } from './exchange.js'
import type { Missing, Page, Reply } from './gateway_pb.js'
import { Gateways } from './gateways.js'
import { Outbox, type OutboxOptions } from './outbox.js'
import { Pager, type PagerOptions } from './pager.js'
import { nanosOf, peerIdText, recordOf, type IndexRecord, type RecordKey } from './record.js'
import { Selection, compareKeys, peerIdBytes, type Key, type RangeOptions, type ReadOptions } from './selection.js'
import { nameOf, type Version } from './signing.js'
import { usableTicket, type Ticket } from './ticket.js'
import { watch, type WatchEvent, type WatchOptions } from './watch.js'
import { Writer, deleteOf, putOf } from './writer.js'

/** Small enough for a long listing to begin at once. */
const PAGE_SIZE = 512

export interface SkipGraphInit {
  /** Gets into a private network: the line that `skipgraph invite` prints. It is a secret of whoever may use it. */
  ticket?: string
  /** The network's name, which every signature covers. By default the ticket's. */
  network?: string
  /** The addresses of its gateways, as `skipgraph status` prints them. They are tried in this order. By default the ticket's members. */
  gateways?: Array<string | Multiaddr>
  /** Signs this client's records. By default the signing key that the ticket carries. With neither, the client only reads. */
  key?: PrivateKey
}

export interface ListOptions extends RangeOptions {
  reverse?: boolean
  /** At most this many records. */
  limit?: number
  /** Go on after this record, in the direction of the listing. It need not exist any more. */
  after?: Pick<RecordKey, 'nameBytes' | 'publisher'>
}

export interface PutOptions {
  /** How long the record lasts, in milliseconds. By default until it is deleted. */
  ttl?: number
  signal?: AbortSignal
}

function addressesOf (gateways: Array<string | Multiaddr>, ticket: Ticket | undefined): Multiaddr[] {
  if (!Array.isArray(gateways)) throw new TypeError('`gateways` must be a list of addresses')
  const addresses = gateways.length > 0 ? gateways.map(address => multiaddr(address.toString())) : ticket?.members ?? []
  if (addresses.length === 0) throw new TypeError('give at least one address in `gateways`')
  return addresses
}

function errorOf (partials: Missing[]): PartialError {
  const peers = new Set(partials.flatMap(partial => partial.peers.map(peerIdText)))
  return new PartialError([...peers], partials.flatMap(partial => partial.holes.map(hole => ({ from: textOf(hole.from), to: textOf(hole.to) }))))
}

/**
 * A thin client of one network, on the application's own libp2p node. It checks every
 * signature, so a gateway can withhold records but never forge them.
 */
export class SkipGraph {
  readonly #network: string
  readonly #gateways: Gateways
  readonly #writer: Writer | undefined

  /** Throws a TicketError for a ticket that is damaged, has expired, or is for another network than the one named. */
  constructor (node: Dialer, init: SkipGraphInit) {
    const ticket = init.ticket === undefined ? undefined : usableTicket(init.ticket, init.network)
    const network = ticket === undefined ? init.network : textOf(ticket.network.name)
    if (typeof network !== 'string' || network === '') throw new TypeError("give a `ticket`, or an open network's name as `network`")
    const key = init.key ?? ticket?.signingKey
    const door = ticket && new Door(ticket, node.peerId, key)
    this.#network = network
    this.#gateways = new Gateways({ node, network, door }, addressesOf(init.gateways ?? [], ticket))
    this.#writer = key && new Writer(this.#gateways, network, key)
  }

  /** What the client's calls have last found. It stays current for as long as a watch or a pager runs. */
  get connection (): Connection {
    return this.#gateways.status.current
  }

  /** Tells the listener the state of the connection, and then each new one, until the function returned is called. */
  onConnection (listener: (connection: Connection) => void): () => void {
    return this.#gateways.status.listen(listener)
  }

  /** Every publisher's record of a name, which may be none. */
  async get (name: Bytes, { publishers, namesOnly, signal }: ReadOptions = {}): Promise<IndexRecord[]> {
    const options = { publishers, namesOnly, signal, gte: nameOf(name), lte: name }
    const records: IndexRecord[] = []
    try {
      for await (const record of this.#list(options, options.gte)) records.push(record)
    } catch (err) {
      if (err instanceof PartialError) err.records = records
      throw err
    }
    return records
  }

  /** The records in order of name and then publisher. It fetches a page at a time, as the loop goes on. */
  list (options: ListOptions = {}): AsyncGenerator<IndexRecord, void> {
    return this.#list(options, undefined)
  }

  async * #list (options: ListOptions, onlyName: Uint8Array | undefined): AsyncGenerator<IndexRecord, void> {
    const { reverse = false, signal } = options
    const selection = new Selection(this.#network, options)
    const { range } = selection
    let left = options.limit ?? Infinity
    if (left !== Infinity && (!Number.isInteger(left) || left < 0)) throw new RangeError('the limit must be a whole number')
    let after: Key | undefined = options.after && { name: options.after.nameBytes, publisher: peerIdBytes(options.after.publisher) }
    const partials: Missing[] = []
    for (let more = !selection.empty; more && left > 0;) {
      const request: Request = onlyName !== undefined && after === undefined
        ? { get: { name: onlyName, publishers: range.publishers, namesOnly: range.namesOnly } }
        : { list: { range, reverse, after, limit: Math.min(left, PAGE_SIZE) } }
      const [page, versions] = await this.#gateways.ask(request, async reply => await checkPage(reply, selection, after, reverse), signal)
      if (page.partial !== undefined) partials.push(page.partial)
      for (const v of versions) {
        signal?.throwIfAborted()
        if ((v.expires === undefined || v.expires > nanosOf(Date.now())) && left-- > 0) yield recordOf(v)
      }
      const last = versions.at(-1)
      after = last && { name: last.name, publisher: last.publisher }
      more = page.more
    }
    if (partials.length > 0) throw errorOf(partials)
  }

  /** How many records `list` would yield. No signature shows that, so it is the gateway's word. */
  async count (options: RangeOptions = {}): Promise<number> {
    const { range, empty } = new Selection(this.#network, options)
    if (empty) return 0
    const { count, partial } = await this.#gateways.ask({ count: { range } }, ({ counted }) => {
      if (counted === undefined) throw new ForgeryError('it answered a count with something else')
      return counted
    }, options.signal)
    if (partial !== undefined) throw Object.assign(errorOf([partial]), { count: Number(count) })
    return Number(count)
  }

  /** The changes in a range, until the loop stops or the signal is raised. It waits for a gateway, and turns to another when that fails. */
  watch (options: WatchOptions = {}): AsyncGenerator<WatchEvent, void> {
    const selection = new Selection(this.#network, options)
    if (selection.empty) throw new RangeError('the watch selects nothing: its bounds cross, or its list of publishers is empty')
    return watch(this.#gateways, selection, options)
  }

  /** A page of a range that is kept current, and turns both ways. */
  pager (options: PagerOptions): Pager {
    return new Pager(this, options)
  }

  /** Publishes this key's record of a name, or replaces it. */
  async put (name: Bytes, value: Bytes, { ttl, signal }: PutOptions = {}): Promise<IndexRecord> {
    const draft = putOf(name, value, ttl)
    return recordOf(await this.#needWriter().write(draft, signal))
  }

  /** Withdraws this key's record of a name, if there is one. Other publishers' stay. */
  async delete (name: Bytes, { signal }: { signal?: AbortSignal } = {}): Promise<void> {
    await this.#needWriter().write(deleteOf(name), signal)
  }

  /** Takes writes at once, also offline, and sends each until it is acknowledged. */
  outbox (options: OutboxOptions = {}): Outbox {
    return new Outbox(this.#needWriter(), options)
  }

  #needWriter (): Writer {
    if (this.#writer === undefined) throw new TypeError('this client only reads; give it a `key` to write with, or a ticket that carries one')
    return this.#writer
  }
}

async function checkPage ({ page }: Reply, selection: Selection, after: Key | undefined, reverse: boolean): Promise<[Page, Version[]]> {
  if (page === undefined || (page.more && page.records.length === 0)) throw new ForgeryError('it answered with no page, or an empty one that is not the last')
  for (const record of page.records) {
    if (after !== undefined && compareKeys(record, after) * (reverse ? -1 : 1) <= 0) throw new ForgeryError('it sent a page out of order')
    after = record
  }
  return [page, await Promise.all(page.records.map(async record => await selection.check(record)))]
}
