// The text of a ticket is PREFIX and then, in base 32: two bytes of length, a Ticket message, and
// the CRC-32 of those. No error quotes the text, which may be most of a secret.
import { fromBinary } from '@bufbuild/protobuf'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import type { PrivateKey } from '@libp2p/interface'
import { multiaddr, type Multiaddr } from '@multiformats/multiaddr'
import { ed25519 } from '@noble/curves/ed25519.js'
import { base32 } from 'multiformats/bases/base32'
import { decode as decodeMultihash } from 'multiformats/hashes/digest'
import { concat } from 'uint8arrays/concat'
import { equals } from 'uint8arrays/equals'
import { TicketSchema, type Contact } from './access_pb.js'
import { Reader, textOf } from './bytes.js'
import { TicketError } from './errors.js'
import { idOf, openPass, type Credentials } from './pass.js'
import { peerIdText } from './record.js'

const PREFIX = 'skipgraph1'
const [LENGTH_SIZE, CHECKSUM_SIZE, SEED_SIZE] = [2, 4, 32]
/** The fewest digits that decode to whole bytes. */
const HEAD_DIGITS = 8

export interface Ticket extends Credentials {
  /** The addresses of some members, which may be gateways. */
  members: Multiaddr[]
  /** The one that the pass names. */
  signingKey: PrivateKey | undefined
}

/** Takes out what mail programs put in: line breaks, indents, the marks of a quotation, and characters that have no width. */
function unwrap (text: string): string {
  return text.replace(/[\p{White_Space}\p{Cf}>]/gu, '').toLowerCase()
}

function crc32 (bytes: Uint8Array): number {
  let crc = ~0
  for (const byte of bytes) {
    crc ^= byte
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ ((crc & 1) === 0 ? 0 : 0xedb88320)
  }
  return ~crc >>> 0
}

function mistyped (): TicketError {
  return new TicketError('mistyped', 'the ticket is mistyped: some character in it is wrong; copy it again')
}

function decodeDigits (digits: string): Uint8Array {
  if (!/^[a-z2-7]*$/.test(digits)) throw mistyped()
  try {
    return base32.baseDecode(digits)
  } catch {
    throw mistyped() // the last digit has bits to spare, and they are not 0
  }
}

function bodyOf (text: string): Uint8Array {
  if (!text.startsWith(PREFIX)) throw new TicketError('cut-short', `the ticket is cut short or mistyped at its start, which must be "${PREFIX}"; copy it again`)
  const digits = text.slice(PREFIX.length)
  if (digits.length < HEAD_DIGITS) throw new TicketError('cut-short', 'the ticket is cut short, just after its start; copy it again, all of it')
  const size = LENGTH_SIZE + new Reader(decodeDigits(digits.slice(0, HEAD_DIGITS))).view(LENGTH_SIZE).getUint16(0)
  const wanted = PREFIX.length + Math.ceil((size + CHECKSUM_SIZE) * 8 / 5)
  if (text.length < wanted) throw new TicketError('cut-short', `the ticket is cut short: it has ${text.length} of its ${wanted} characters; copy it again, all of it`)
  if (text.length > wanted) throw mistyped()
  const reader = new Reader(decodeDigits(digits))
  const data = reader.take(size)
  if (crc32(data) !== reader.view(CHECKSUM_SIZE).getUint32(0)) throw mistyped()
  return data.subarray(LENGTH_SIZE)
}

function keyOf (seed: Uint8Array, id: Uint8Array): PrivateKey {
  if (seed.length !== SEED_SIZE) throw new Error('it lacks a key')
  const key = privateKeyFromRaw(concat([seed, ed25519.getPublicKey(seed)]))
  if (!equals(idOf(key), id)) throw new Error('its key is not that of its pass')
  return key
}

function addressesOf ({ id, addrs }: Contact): Multiaddr[] {
  const peer = peerIdText(decodeMultihash(id).bytes)
  return addrs.flatMap(bytes => {
    try {
      return [multiaddr(`${multiaddr(bytes).toString()}/p2p/${peer}`)]
    } catch {
      return [] // it is of a kind that this release does not know
    }
  })
}

/** Reads the text of a ticket. It does not look at the clock. */
export function parseTicket (text: string): Ticket {
  const body = bodyOf(unwrap(text))
  try {
    const { pass: envelope, seed, signingSeed, members } = fromBinary(TicketSchema, body)
    const { network, pass } = openPass(envelope)
    const signingKey = pass.publisher.length === 0 ? undefined : keyOf(signingSeed, pass.publisher)
    return { network, pass, envelope, key: keyOf(seed, pass.key), members: members.flatMap(addressesOf), signingKey }
  } catch (err) {
    throw new TicketError('invalid', `the ticket is whole, but invalid (${(err as Error).message}); ask an admin for a new one`)
  }
}

export function checkExpiry ({ pass }: Credentials): void {
  if (pass.expires === 0n || Date.now() < pass.expires) return
  const when = new Date(Number(pass.expires)).toISOString().replace(/\.\d+/, '')
  throw new TicketError('expired', `the ticket ${JSON.stringify(pass.label)} expired at ${when}; ask an admin for a new one`)
}

/** Reads a ticket that is to be used now, and in the network of that name if one is given. */
export function usableTicket (text: string, network: string | undefined): Ticket {
  if (typeof text !== 'string') throw new TypeError('give `ticket` as the line that `skipgraph invite` prints')
  const ticket = parseTicket(text)
  const name = textOf(ticket.network.name)
  if (network !== undefined && network !== name) {
    throw new TicketError('other-network', `the ticket is for another network: ${JSON.stringify(name)}, and not ${JSON.stringify(network)}`)
  }
  checkExpiry(ticket)
  return ticket
}
