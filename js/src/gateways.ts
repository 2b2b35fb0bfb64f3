import type { Multiaddr } from '@multiformats/multiaddr'
import { ConnectionStatus } from './connection.js'
import { BadRecordError, ForgeryError, RefusedError, TicketError, UnavailableError } from './errors.js'
import { DeclinedError, LimitedError, UnreachableError, exchange, type Caller, type Request } from './exchange.js'
import type { Reply } from './gateway_pb.js'
import { sleep } from './waiting.js'

/** With its 8 watches, a client then stays within a gateway's 24 streams. */
const MAX_REQUESTS = 12
/** How often a request waits for the client's rate to allow it, before it turns to another gateway. */
const MAX_WAITS = 8

export function backoff (failures: number): number {
  return Math.min(100 * 2 ** failures, 5000) * (0.5 + Math.random() / 2)
}

function reasonOf ({ cause }: Error): string {
  return cause instanceof Error && !(cause instanceof UnreachableError) ? cause.message : 'it cannot be reached'
}

/** The error of a call that every gateway has failed. Trying again would not mend a bad record, so that comes first. */
export function errorOfAll (errors: Error[]): Error {
  const reasons = [...new Set(errors.map(reasonOf))].join('; ')
  return errors.find(err => err instanceof BadRecordError) ?? new UnavailableError(errors, `no gateway is available: ${reasons}`)
}

/** One gateway may be given by several addresses. */
function peerOf (address: Multiaddr): string {
  return address.getComponents().findLast(part => part.name === 'p2p')?.value ?? address.toString()
}

/** The gateways of one network. All requests go to one of them until it fails, so a client has one connection. */
export class Gateways {
  readonly status = new ConnectionStatus()
  readonly #caller: Caller
  /** The one in use is the first. Those that have lied are gone. */
  #addresses: Multiaddr[]
  #lastLie: ForgeryError | undefined
  /** The gateways that have failed since any last answered. */
  readonly #down = new Map<Multiaddr, Error>()
  #running = 0
  readonly #waiting: Array<() => void> = []

  constructor (caller: Caller, addresses: Multiaddr[]) {
    this.#caller = caller
    this.#addresses = addresses
  }

  get size (): number {
    return this.#addresses.length
  }

  current (): Multiaddr {
    const [address] = this.#addresses
    if (address === undefined) throw this.#lastLie ?? new RangeError('there is no gateway')
    return address
  }

  async * open (address: Multiaddr, request: Request, signal: AbortSignal | undefined): AsyncGenerator<Reply, void> {
    for await (const reply of exchange(this.#caller, address, request, signal)) {
      this.#down.clear()
      this.status.set({ state: 'connected' })
      yield reply
    }
  }

  /** Puts a gateway last, or out if it has lied, and returns the error with its address. It throws what no other gateway would mend. */
  failed (address: Multiaddr, request: Request, cause: unknown, signal: AbortSignal | undefined): Error {
    signal?.throwIfAborted()
    if (cause instanceof TicketError) this.status.set({ state: 'ended', error: cause })
    if (cause instanceof RefusedError) throw cause
    if (this.#caller.node.status !== 'started') {
      const error = new Error('the libp2p node is not running', { cause })
      this.status.set({ state: 'offline', error })
      throw error
    }
    const message = `the gateway ${address.toString()}: ${cause instanceof Error ? cause.message : 'it cannot be reached'}`
    if (cause instanceof ForgeryError && !(cause instanceof BadRecordError)) return this.#ban(address, new ForgeryError(message, { cause }))
    if (this.#addresses.includes(address)) this.#addresses = [...this.#addresses.filter(other => other !== address), address]
    if (cause instanceof BadRecordError) return new BadRecordError(message, { cause })
    const error = new Error(message, { cause })
    // A gateway that declines one request, as for want of a quorum, is still there.
    const stillThere = cause instanceof DeclinedError && request.watch === undefined && this.status.current.state === 'connected'
    if (!stillThere) this.#markDown(address, error)
    return error
  }

  #ban (address: Multiaddr, lie: ForgeryError): ForgeryError {
    this.#addresses = this.#addresses.filter(other => peerOf(other) !== peerOf(address))
    this.#lastLie = lie
    if (this.#addresses.length === 0) this.status.set({ state: 'ended', error: lie })
    else this.#markDown(address, lie)
    return lie
  }

  #markDown (address: Multiaddr, error: Error): void {
    this.#down.set(address, error)
    const allDown = this.#addresses.every(other => this.#down.has(other))
    this.status.set(allDown ? { state: 'offline', error: errorOfAll([...this.#down.values()]) } : { state: 'connecting' })
  }

  /** Asks each gateway in turn, until check accepts a reply. */
  async ask<T> (request: Request, check: (reply: Reply) => T | Promise<T>, signal: AbortSignal | undefined): Promise<T> {
    await this.#takeTurn(signal)
    try {
      const failures = new Map<Multiaddr, Error>()
      for (;;) {
        const address = [this.current(), ...this.#addresses].find(address => !failures.has(address))
        if (address === undefined) throw errorOfAll([...failures.values()])
        try {
          return await check(await this.#askOne(address, request, signal))
        } catch (err) {
          failures.set(address, this.failed(address, request, err, signal))
        }
      }
    } finally {
      this.#endTurn()
    }
  }

  async #askOne (address: Multiaddr, request: Request, signal: AbortSignal | undefined): Promise<Reply> {
    for (let waits = 0; ; waits++) {
      try {
        for await (const reply of this.open(address, request, signal)) return reply
      } catch (err) {
        if (!(err instanceof LimitedError) || waits === MAX_WAITS) throw err
      }
      await sleep(backoff(waits), signal)
    }
  }

  async #takeTurn (signal: AbortSignal | undefined): Promise<void> {
    signal?.throwIfAborted()
    if (this.#running < MAX_REQUESTS) {
      this.#running++
      return
    }
    await new Promise<void>((resolve, reject) => {
      const giveUp = (): void => {
        this.#waiting.splice(this.#waiting.indexOf(go), 1)
        reject(signal?.reason as Error)
      }
      const go = (): void => {
        signal?.removeEventListener('abort', giveUp)
        resolve()
      }
      signal?.addEventListener('abort', giveUp)
      this.#waiting.push(go)
    })
  }

  #endTurn (): void {
    const next = this.#waiting.shift()
    if (next === undefined) this.#running--
    else next()
  }
}
