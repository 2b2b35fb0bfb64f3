/**
 * `connecting`: no gateway has answered yet, or the one in use has failed and others are left to try.
 * `offline`: all have failed since the last answer. `ended`: the ticket has ended, or every gateway has lied.
 */
export type ConnectionState = 'connecting' | 'connected' | 'offline' | 'ended'

export interface Connection {
  readonly state: ConnectionState
  /** Why it is offline, or has ended. */
  readonly error?: Error
}

/** Calls an application's listener later, so that what it throws is not taken for a gateway's failure. */
export function notify<T> (listener: ((value: T) => void) | undefined, value: T): void {
  queueMicrotask(() => { listener?.(value) })
}

/** Holds the state of a client's connection, and tells listeners of each change. */
export class ConnectionStatus {
  #current: Connection = { state: 'connecting' }
  readonly #listeners = new Set<(connection: Connection) => void>()

  get current (): Connection {
    return this.#current
  }

  listen (listener: (connection: Connection) => void): () => void {
    const whileListening = (connection: Connection): void => {
      if (this.#listeners.has(whileListening)) listener(connection)
    }
    this.#listeners.add(whileListening)
    notify(whileListening, this.#current)
    return () => { this.#listeners.delete(whileListening) }
  }

  set (next: Connection): void {
    const before = this.#current.state
    if (before === 'ended') return
    this.#current = next
    if (next.state === before) return
    for (const listener of this.#listeners) notify(listener, next)
  }
}
