import type { Multiaddr } from '@multiformats/multiaddr'
import { BadRecordError, ForgeryError, RefusedError, UnavailableError } from './errors.js'
import { LimitedError, exchange, type Caller, type Request } from './exchange.js'
import type { Reply } from './gateway_pb.js'
import { sleep } from './waiting.js'

/** With its 8 watches, a client then stays within a gateway's 24 streams. */
const MAX_REQUESTS = 12
/** How often a request waits for the client's rate to allow it, before it turns to another gateway. */
const MAX_WAITS = 8

export function backoff (failures: number): number {
  return Math.min(100 * 2 ** failures, 5000) * (0.5 + Math.random() / 2)
}

/** The error of a call that every gateway has failed. Trying again would not mend a bad record, so that comes first. */
export function errorOfAll (errors: Error[]): Error {
  return errors.find(err => err instanceof BadRecordError) ?? new UnavailableError(errors, errors.map(err => err.message).join('; '))
}

/** One gateway may be given by several addresses. */
function peerOf (address: Multiaddr): string {
  return address.getComponents().findLast(part => part.name === 'p2p')?.value ?? address.toString()
}

/** The gateways of one network. All requests go to one of them until it fails, so a client has one connection. */
export class Gateways {
  readonly #caller: Caller
  /** The one in use is the first. Those that have lied are gone. */
  #addresses: Multiaddr[]
  #lastLie: ForgeryError | undefined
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

  open (address: Multiaddr, request: Request, signal: AbortSignal | undefined): AsyncGenerator<Reply, never> {
    return exchange(this.#caller, address, request, signal)
  }

  /** Puts a gateway last, or out if it has lied, and returns the error with its address. It throws what no other gateway would mend. */
  failed (address: Multiaddr, cause: unknown, signal: AbortSignal | undefined): Error {
    signal?.throwIfAborted()
    if (cause instanceof RefusedError) throw cause
    if (this.#caller.node.status !== 'started') throw new Error('the libp2p node is not running', { cause })
    const message = `the gateway ${address.toString()}: ${cause instanceof Error ? cause.message : 'it cannot be reached'}`
    const others = this.#addresses.filter(other => other !== address)
    if (cause instanceof ForgeryError && !(cause instanceof BadRecordError)) {
      this.#addresses = others.filter(other => peerOf(other) !== peerOf(address))
      this.#lastLie = new ForgeryError(message, { cause })
      return this.#lastLie
    }
    if (others.length < this.#addresses.length) this.#addresses = [...others, address]
    return cause instanceof BadRecordError ? new BadRecordError(message, { cause }) : new Error(message, { cause })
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
          failures.set(address, this.failed(address, err, signal))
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
