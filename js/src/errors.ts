import type { IndexRecord } from './record.js'

/** A gateway refused a request, and another would too. The message gives its reason. */
export class RefusedError extends Error {
  override name = 'RefusedError'
}

export type TicketFault = 'cut-short' | 'mistyped' | 'invalid' | 'other-network' | 'expired' | 'revoked'

/** The ticket is of no use, at any gateway. The message never quotes it. */
export class TicketError extends RefusedError {
  override name = 'TicketError'
  readonly fault: TicketFault

  constructor (fault: TicketFault, message: string) {
    super(message)
    this.fault = fault
  }
}

/** No gateway could serve a request. `errors` has the address and the reason for each. A write may yet take effect, and is safe to repeat. */
export class UnavailableError extends AggregateError {
  override name = 'UnavailableError'
}

/** An outbox repeated a write, and its key had published a version with a higher number. */
export class SupersededError extends Error {
  override name = 'SupersededError'
}

/** A gateway sent what no honest one does. This is thrown once no other is left to ask. */
export class ForgeryError extends Error {
  override name = 'ForgeryError'
}

/**
 * A record is malformed, or its publisher did not sign it. The fault may be the record's and not the
 * gateway's, so only the call that met it fails. After any other forgery the gateway is not asked again.
 */
export class BadRecordError extends ForgeryError {
  override name = 'BadRecordError'
}

/** Names that could not be read, both ends included. An empty end is open. */
export interface Hole {
  from: string
  to: string
}

/** An answer may lack records, because peers were silent or a range has no quorum. A listing throws it after all that could be read. */
export class PartialError extends Error {
  override name = 'PartialError'
  readonly peers: string[]
  readonly holes: Hole[]
  /** What `get` could read. */
  records: IndexRecord[] = []
  /** What `count` could read, which is a lower bound. */
  count = 0

  constructor (peers: string[], holes: Hole[]) {
    const cause = peers.length > 0
      ? `part of the range has no quorum, or its hosts are silent (absent: ${peers.join(', ')})`
      : 'part of the range is being repaired, or has no quorum'
    super(`the answer is partial: ${cause}; try again shortly, and tell the network's operator if it lasts`)
    this.peers = peers
    this.holes = holes
  }
}
