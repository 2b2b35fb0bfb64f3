import { create, fromBinary, toBinary, type MessageInitShape } from '@bufbuild/protobuf'
import type { Libp2p, Stream } from '@libp2p/interface'
import { lpStream } from '@libp2p/utils'
import type { Multiaddr } from '@multiformats/multiaddr'
import { bytesOf, printable } from './bytes.js'
import type { Door, Visit } from './door.js'
import { RefusedError } from './errors.js'
import { Code, ReplySchema, RequestSchema, type Reply } from './gateway_pb.js'
import { openStream, protocolId } from './streams.js'
import { within } from './waiting.js'

/** A gateway answers within 20 s, and a watch is never silent for more than 10. */
const PATIENCE = 25_000
const DIAL_PATIENCE = 10_000
const MAX_KNOCKS = 2
/** A full page is under half of this. */
const MAX_REPLY = 4 << 20
/** A gateway sends a watch only a few times this much beyond what it has had credit for. */
const CREDIT_SIZE = 64 << 10

export type Request = MessageInitShape<typeof RequestSchema>
export type Dialer = Pick<Libp2p, 'dial' | 'peerId' | 'status'>

/** No connection could be made. The message is libp2p's, and may quote addresses. */
export class UnreachableError extends Error {}

/** The gateway has answered that it cannot serve this request now. */
export class DeclinedError extends Error {}

/** The client is past one of its bounds, and the request may work later. */
export class LimitedError extends DeclinedError {}

/** The gateway has seen no pass of this client. */
class UnadmittedError extends Error {}

/** What all of a client's exchanges share. */
export interface Caller {
  node: Dialer
  network: string
  /** Undefined without a ticket. */
  door: Door | undefined
}

export async function protocolOf (network: string): Promise<string> {
  return await protocolId('gateway', bytesOf(network))
}

/** The stream is on the very connection whose other end has shown its pass. */
async function open ({ node, network, door }: Caller, address: Multiaddr, signal: AbortSignal): Promise<{ stream: Stream, visit: Visit | undefined }> {
  door?.checkStanding()
  const connection = await node.dial(address, { signal }).catch((cause: unknown) => {
    throw new UnreachableError(cause instanceof Error ? cause.message : 'it cannot be reached', { cause })
  })
  const visit = await door?.enter(connection, signal)
  const unsupported = `it is no gateway of the network ${JSON.stringify(network)}; check the name, and start its daemon with --gateway`
  return { stream: await openStream(connection, await protocolOf(network), signal, unsupported), visit }
}

/** Sends one request on a stream of its own, and yields the replies. A refusal is thrown. */
export async function * exchange (caller: Caller, address: Multiaddr, request: Request, signal: AbortSignal | undefined): AsyncGenerator<Reply, never> {
  for (let knocks = 1; ; knocks++) {
    const { stream, visit } = await within(DIAL_PATIENCE, signal, async signal => await open(caller, address, signal))
    try {
      return yield * talk(stream, request, signal)
    } catch (err) {
      if (!(err instanceof UnadmittedError)) throw err
      if (visit === undefined) throw new RefusedError(`${err.message}, and give it as \`ticket\``)
      // A node that has restarted on the same libp2p host keeps its connections, and forgets their passes.
      visit.stale = true
      if (knocks === MAX_KNOCKS) throw err
    }
  }
}

async function * talk (stream: Stream, request: Request, signal: AbortSignal | undefined): AsyncGenerator<Reply, never> {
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
  const message = printable(reason)
  if (code === Code.UNADMITTED) return new UnadmittedError(message)
  if (code === Code.LIMITED) return new LimitedError(message)
  return code === Code.INVALID || code === Code.REFUSED ? new RefusedError(message) : new DeclinedError(message)
}
