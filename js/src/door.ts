import { create, fromBinary, toBinary } from '@bufbuild/protobuf'
import type { Connection, PeerId, PrivateKey } from '@libp2p/interface'
import { lpStream } from '@libp2p/utils'
import { concat } from 'uint8arrays/concat'
import { equals } from 'uint8arrays/equals'
import { AnswerSchema, KnockSchema, Role, type Answer } from './access_pb.js'
import { printable } from './bytes.js'
import { ForgeryError, TicketError } from './errors.js'
import { checkHost, idOf, prove, revokes, type Credentials, type Network } from './pass.js'
import { openStream, protocolId } from './streams.js'
import { checkExpiry } from './ticket.js'
import { until, within } from './waiting.js'

const PATIENCE = 10_000
/** A client that sends no digest gets at most a proof or a revocation. */
const MAX_ANSWER = 16 << 10

export async function doorProtocolOf ({ key, name }: Network): Promise<string> {
  return await protocolId('door', concat([key, name]))
}

/** One exchange of passes, which the requests on a connection share. */
export interface Visit {
  readonly door: Door
  readonly done: Promise<void>
  /** Once set, the next request knocks again. */
  stale: boolean
}

/** By connection and protocol. A gateway goes by the last pass that a peer has shown, whichever client on the node showed it. */
const visits = new WeakMap<Connection, Map<string, Visit>>()

/** Shows a ticket's pass to gateways, and checks theirs. */
export class Door {
  readonly #own: Credentials
  readonly #self: Uint8Array
  readonly #held: PrivateKey[] = []
  #revoked: TicketError | undefined

  constructor (own: Credentials, self: PeerId, recordKey: PrivateKey | undefined) {
    this.#own = own
    this.#self = self.toMultihash().bytes
    // Only a writer must show that a publisher is its own.
    if (own.pass.role !== Role.WRITER || recordKey === undefined) return
    if ([this.#self, own.pass.publisher].some(id => equals(id, idOf(recordKey)))) return
    if (recordKey.type !== 'Ed25519' && recordKey.type !== 'secp256k1') {
      throw new TypeError(`a gateway cannot check that a writer has an ${recordKey.type} key; give an Ed25519 key as \`key\``)
    }
    this.#held.push(recordKey)
  }

  /** Throws if the ticket is known to have ended. No gateway need be asked then. */
  checkStanding (): void {
    if (this.#revoked !== undefined) throw this.#revoked
    checkExpiry(this.#own)
  }

  /** Comes before anything is said on a connection. The two ends show their passes, unless they have. */
  async enter (connection: Connection, signal: AbortSignal): Promise<Visit> {
    const protocol = await doorProtocolOf(this.#own.network)
    const byProtocol = visits.get(connection) ?? new Map<string, Visit>()
    let visit = byProtocol.get(protocol)
    if (visit?.door !== this || visit.stale) {
      visit = this.#beginVisit(connection, protocol)
      visits.set(connection, byProtocol.set(protocol, visit))
    }
    await until(visit.done, signal)
    return visit
  }

  /** The knock follows no caller's signal, since others may be waiting for it. */
  #beginVisit (connection: Connection, protocol: string): Visit {
    const done = within(PATIENCE, undefined, async signal => { await this.#check(await this.#knock(connection, protocol, signal), connection.remotePeer) })
    const visit = { door: this, done, stale: false }
    done.catch(() => { visit.stale = true })
    return visit
  }

  async #knock (connection: Connection, protocol: string, signal: AbortSignal): Promise<Answer> {
    const knock = create(KnockSchema, { proof: await prove(this.#own, this.#self, this.#held) })
    const stream = await openStream(connection, protocol, signal, 'the ticket is for another network than this peer\'s, or the peer is still starting')
    try {
      const frames = lpStream(stream, { maxDataLength: MAX_ANSWER })
      await frames.write(toBinary(KnockSchema, knock), { signal })
      return fromBinary(AnswerSchema, (await frames.read({ signal })).subarray())
    } finally {
      stream.abort(new Error('the knock is over'))
    }
  }

  async #check ({ refusal, entries, proof }: Answer, gateway: PeerId): Promise<void> {
    if (entries.some(envelope => revokes(envelope, this.#own))) {
      this.#revoked = new TicketError('revoked', `the ticket ${JSON.stringify(this.#own.pass.label)} has been revoked; ask an admin for a new one`)
    }
    this.checkStanding()
    // Anybody could send these words, so they end nothing, and another gateway is asked.
    if (refusal !== '') throw new Error(`it refuses the ticket: ${printable(refusal)}`)
    try {
      await checkHost(this.#own.network, gateway.toMultihash().bytes, proof)
    } catch (cause) {
      throw new ForgeryError(`it is no host of the ticket's network: ${(cause as Error).message}`, { cause })
    }
  }
}
