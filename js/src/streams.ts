import type { Connection, Stream } from '@libp2p/interface'
import { toString } from 'uint8arrays/to-string'
import { hashOf } from './bytes.js'

/** The ID of one network's protocol. `network` is the bytes that tell it from others. */
export async function protocolId (service: 'gateway' | 'door', network: Uint8Array): Promise<string> {
  return `/skipgraph/1.0.0/${service}/${toString((await hashOf(network)).subarray(0, 16), 'hex')}`
}

/** The peer does not speak the protocol: it is the wrong one, or is still starting. */
export class UnsupportedError extends Error {}

/** `unsupported` is the error's message if the peer does not speak the protocol. */
export async function openStream (connection: Connection, protocol: string, signal: AbortSignal, unsupported: string): Promise<Stream> {
  try {
    return await connection.newStream(protocol, { signal })
  } catch (cause) {
    throw cause instanceof Error && cause.name === 'UnsupportedProtocolError' ? new UnsupportedError(unsupported, { cause }) : cause
  }
}
