// Passes and their proofs, as in protocol/access/access.proto.
import { create, fromBinary } from '@bufbuild/protobuf'
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire'
import type { PrivateKey } from '@libp2p/interface'
import { concat } from 'uint8arrays/concat'
import { equals } from 'uint8arrays/equals'
import { EntrySchema, ProofSchema, Role, type Entry, type Pass, type Proof } from './access_pb.js'
import { bytesOf, sized } from './bytes.js'
import { embeddingId, signedBy, verifyEd25519 } from './signature.js'

const CHARTER_DOMAIN = 'skipgraph-charter-1'
const PASS_DOMAIN = 'skipgraph-pass-1:'
const HOLDING_DOMAIN = 'skipgraph-holding-1:'
/** The numbers of the fields in a libp2p signed envelope. */
const [KEY, PAYLOAD_TYPE, PAYLOAD, SIGNATURE] = [1, 2, 3, 5]
/** What comes before an Ed25519 key, in libp2p's encoding. */
const ED25519_HEADER = Uint8Array.of(0x08, 0x01, 0x12, 0x20)
const NONE = new Uint8Array()

/** Identifies a private network. */
export interface Network {
  name: Uint8Array
  /** The public half of the network key, as a peer ID in binary. */
  key: Uint8Array
}

/** A pass with its private half. */
export interface Credentials {
  network: Network
  pass: Pass
  envelope: Uint8Array
  key: PrivateKey
}

export function idOf (key: PrivateKey): Uint8Array {
  return key.publicKey.toMultihash().bytes
}

function sameNetwork (a: Network, b: Network): boolean {
  return equals(a.name, b.name) && equals(a.key, b.key)
}

/** Throws unless the envelope is signed by the key in it. The caller must check whose network that is. */
function openEntry (envelope: Uint8Array): { network: Network, entry: Entry } {
  const fields = new Map<number, Uint8Array>()
  for (const reader = new BinaryReader(envelope); reader.pos < reader.len;) {
    const [number, type] = reader.tag()
    if (type === WireType.LengthDelimited) fields.set(number, reader.bytes())
    else reader.skip(type, number)
  }
  const field = (number: number): Uint8Array => fields.get(number) ?? NONE
  const [header, key] = [field(KEY).subarray(0, ED25519_HEADER.length), field(KEY).subarray(ED25519_HEADER.length)]
  const signed = concat([bytesOf(CHARTER_DOMAIN), field(PAYLOAD_TYPE), field(PAYLOAD)].map(sized))
  if (!equals(header, ED25519_HEADER) || !verifyEd25519(key, signed, field(SIGNATURE))) throw new Error('no network key has signed it')
  const entry = fromBinary(EntrySchema, field(PAYLOAD))
  if (entry.network.length === 0) throw new Error('it names no network')
  return { network: { name: entry.network, key: embeddingId(field(KEY)) }, entry }
}

/** Throws unless the envelope is a pass that its network's key has signed. */
export function openPass (envelope: Uint8Array): { network: Network, pass: Pass } {
  const { network, entry: { pass } } = openEntry(envelope)
  if (pass === undefined) throw new Error('it is no pass')
  if (pass.role < Role.READER || pass.role > Role.ADMIN) throw new Error('its role is unknown')
  if ((pass.role === Role.ADMIN) !== equals(pass.key, network.key)) throw new Error("an admin's pass, and no other, is that of the network key")
  return { network, pass }
}

function statement (domain: string, network: Network, peer: Uint8Array): Uint8Array {
  return concat([bytesOf(domain), network.key, peer])
}

/** Shows that one peer has the pass, and some signing keys. It is of no use to any other. */
export async function prove ({ network, envelope, key }: Credentials, peer: Uint8Array, held: PrivateKey[]): Promise<Proof> {
  const holdings = await Promise.all(held.map(async key => ({ publisher: idOf(key), signature: await key.sign(statement(HOLDING_DOMAIN, network, peer)) })))
  return create(ProofSchema, { pass: envelope, signature: await key.sign(statement(PASS_DOMAIN, network, peer)), holdings })
}

/** Throws unless the proof is that peer's own, and shows it to be a host or an admin of the network. */
export async function checkHost (network: Network, peer: Uint8Array, proof: Proof | undefined): Promise<void> {
  if (proof === undefined) throw new Error('it shows no pass')
  const shown = openPass(proof.pass)
  if (!sameNetwork(shown.network, network)) throw new Error('its pass is for another network')
  if (!await signedBy(shown.pass.key, NONE, statement(PASS_DOMAIN, network, peer), proof.signature)) throw new Error("its proof is another peer's")
  if (shown.pass.role < Role.HOST) throw new Error("its pass is not a host's")
}

/** Whether an envelope is the network key's revocation of the pass. */
export function revokes (envelope: Uint8Array, own: Credentials): boolean {
  try {
    const { network, entry: { revocation } } = openEntry(envelope)
    return sameNetwork(network, own.network) && revocation !== undefined && equals(revocation.key, own.pass.key)
  } catch {
    return false // anybody can send bytes
  }
}
