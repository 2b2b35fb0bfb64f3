import { create, fromBinary, toBinary, type MessageInitShape } from '@bufbuild/protobuf'
import type { Libp2p, Stream } from '@libp2p/interface'
import { lpStream } from '@libp2p/utils'
import type { Multiaddr } from '@multiformats/multiaddr'
import { toString } from 'uint8arrays/to-string'
import { bytesOf, hashOf } from './bytes.js'
import { RefusedError } from './errors.js'
import { Code, ReplySchema, RequestSchema, type Reply } from './gateway_pb.js'

/** A gateway answers within 20 s, and a watch is never silent for more than 10. */
const PATIENCE = 25_000
const DIAL_PATIENCE = 10_000
/** A full page is under half of this. */
const MAX_REPLY = 4 << 20
/** A gateway sends a watch only a few times this much beyond what it has had credit for. */
const CREDIT_SIZE = 64 << 10

export type Request = MessageInitShape<typeof RequestSchema>
export type Dialer = Pick<Libp2p, 'dialProtocol' | 'status'>

/** The client is past one of its bounds, and the request may work later. */
export class LimitedError extends Error {}

export async function protocolOf (network: string): Promise<string> {
  return `/skipgraph/1.0.0/gateway/${toString((await hashOf(bytesOf(network))).subarray(0, 16), 'hex')}`
}

/**
 * Runs f with a signal that follows the caller's, and is also raised after a time.
 *
 * AbortSignal.timeout cannot be cancelled, and does not keep Node running through a sleep. In
 * Node 22, AbortSignal.any holds memory for each call while the caller's signal lives, as a watch's does.
 */
async function within<T> (millis: number, outer: AbortSignal | undefined, f: (signal: AbortSignal) => Promise<T>): Promise<T> {
  outer?.throwIfAborted()
  const inner = new AbortController()
  const follow = (): void => { inner.abort(outer?.reason) }
  const timer = setTimeout(() => { inner.abort(new Error(`no answer within ${millis / 1000} s`)) }, millis)
  outer?.addEventListener('abort', follow)
  try {
    return await f(inner.signal)
  } catch (err) {
    inner.signal.throwIfAborted()
    throw err
  } finally {
    clearTimeout(timer)
    outer?.removeEventListener('abort', follow)
  }
}

export async function sleep (millis: number, signal: AbortSignal | undefined): Promise<void> {
  await within(millis, signal, async ended => { await new Promise(resolve => { ended.addEventListener('abort', resolve) }) })
  signal?.throwIfAborted()
}

async function open (node: Dialer, address: Multiaddr, network: string, signal: AbortSignal | undefined): Promise<Stream> {
  const protocol = await protocolOf(network)
  try {
    return await within(DIAL_PATIENCE, signal, async signal => await node.dialProtocol(address, protocol, { signal }))
  } catch (cause) {
    if (cause instanceof Error && cause.name === 'UnsupportedProtocolError') {
      throw new Error(`it is no gateway of the network ${JSON.stringify(network)}; check the name, and start its daemon with --gateway`, { cause })
    }
    throw cause
  }
}

/** Sends one request on a stream of its own, and yields the replies. A refusal is thrown. */
export async function * exchange (node: Dialer, address: Multiaddr, network: string, request: Request, signal: AbortSignal | undefined): AsyncGenerator<Reply, never> {
  const stream = await open(node, address, network, signal)
  // The caller may not come back for the next reply, and the gateway must still be let go.
  const abandon = (): void => { stream.abort(new Error('the caller has gone')) }
  signal?.addEventListener('abort', abandon)
  try {
    const frames = lpStream(stream, { maxDataLength: MAX_REPLY })
    await within(PATIENCE, signal, async signal => { await frames.write(toBinary(RequestSchema, create(RequestSchema, request)), { signal }) })
    for (let used = 0; ;) {
      const frame = await within(PATIENCE, signal, async signal => await frames.read({ signal }))
      const reply = fromBinary(ReplySchema, frame.subarray())
      if (reply.refusal === undefined) yield reply
      else throw refusalOf(reply.refusal.code, reply.refusal.reason)
      // Only a watch comes back for more. If its stream has ended, the next read says why.
      for (used += frame.byteLength; used >= CREDIT_SIZE && stream.writeStatus === 'writable'; used -= CREDIT_SIZE) stream.send(new Uint8Array(1))
    }
  } finally {
    signal?.removeEventListener('abort', abandon)
    abandon()
  }
}

function refusalOf (code: Code, reason: string): Error {
  const message = reason.slice(0, 2048).replace(/\p{C}/gu, '?') // it may reach a terminal
  if (code === Code.LIMITED) return new LimitedError(message)
  return code === Code.INVALID || code === Code.REFUSED ? new RefusedError(message) : new Error(message)
}
