import assert from 'node:assert/strict'
import { test } from 'node:test'
import { fromBinary, fromJson, toBinary, toJson, type JsonValue } from '@bufbuild/protobuf'
import { privateKeyFromProtobuf } from '@libp2p/crypto/keys'
import { peerIdFromString } from '@libp2p/peer-id'
import { TicketError, verify, type Row } from 'skipgraph'
import { base58btc } from 'multiformats/bases/base58'
import { fromString, toString } from 'uint8arrays'
import { ProofSchema, Role } from '../dist/access_pb.js'
import { doorProtocolOf } from '../dist/door.js'
import { protocolOf } from '../dist/exchange.js'
import { ReplySchema, RequestSchema } from '../dist/gateway_pb.js'
import { prove, revokes } from '../dist/pass.js'
import { peerIdText, recordOf, versionOf } from '../dist/record.js'
import { encodeBody, isGenuine, parseBody, sign, signedBytes } from '../dist/signing.js'
import { parseTicket } from '../dist/ticket.js'
import { load } from './helpers.ts'

interface Proof { about: string, network: string, row: Row }
const proofs = load('proofs.json') as { keys: Record<string, string>, genuine: Array<Proof & { signed_bytes: string }>, forged: Proof[] }
const gateway = load('gateway.json') as {
  network: string
  protocol: string
  bodies: Array<{ about: string, name: string, value: string, seq: string, expires_ns?: string, deleted?: boolean, body: string }>
  frames: Array<{ about: string, request?: JsonValue, reply?: JsonValue, bytes: string }>
}

test('proofs', async () => {
  for (const { about, network, row, signed_bytes: signed } of proofs.genuine) {
    assert.ok(await verify(network, row), about)
    assert.equal(toString(await signedBytes(network, await versionOf(row)), 'hex'), signed, about)
    assert.deepEqual(recordOf(await versionOf(row)).toJSON(), row, about)
  }
  for (const { about, network, row } of proofs.forged) assert.ok(!await verify(network, row), about)
})

const signatures = load('signatures.json') as { network: string, vectors: Array<{ about: string, valid: boolean, row: Row, body: string }> }

async function checkSignatures (): Promise<void> {
  const { network, vectors } = signatures
  assert.ok(vectors.length > 0)
  for (const { about, valid, row, body } of vectors) {
    assert.equal(await verify(network, row), valid, about)
    const sent = parseBody(fromString(row.name ?? ''), base58btc.baseDecode(row.publisher), fromString(body, 'hex'))
    assert.equal(await isGenuine(network, sent), valid, about)
  }
}

test('signatures', checkSignatures)

test('signatures, where WebCrypto has no Ed25519', async t => {
  const importKey = t.mock.method(crypto.subtle, 'importKey', () => Promise.reject(new Error('not supported')))
  await checkSignatures()
  assert.ok(importKey.mock.callCount() > 0)
})

test('the protocol ID, bodies and frames of a gateway', async () => {
  assert.equal(await protocolOf(gateway.network), gateway.protocol)
  const key = privateKeyFromProtobuf(fromString(proofs.keys.ed25519 ?? '', 'hex'))
  for (const { about, name, value, seq, expires_ns: expires, deleted = false, body } of gateway.bodies) {
    const draft = { name: fromString(name), content: fromString(value), seq: BigInt(seq), expires: expires === undefined ? undefined : BigInt(expires), deleted }
    const signed = await sign(gateway.network, key, draft)
    assert.equal(toString(encodeBody(signed), 'hex'), body, about)
    assert.equal(toString(encodeBody(parseBody(signed.name, signed.publisher, fromString(body, 'hex'))), 'hex'), body, about)
  }
  for (const { about, request, reply, bytes } of gateway.frames) {
    const [schema, message] = request === undefined ? [ReplySchema, reply ?? null] : [RequestSchema, request]
    assert.equal(toString(toBinary(schema, fromJson(schema, message)), 'hex'), bytes, about)
    assert.deepEqual(toJson(schema, fromBinary(schema, fromString(bytes, 'hex'))), message, about)
  }
})

const tickets = load('tickets.json') as {
  network: string
  network_key: string
  door: string
  peer: string
  held_key: string
  valid: Array<{ about: string, text: string, label: string, role: number, prefix: string, expires_ms: number, publisher: string, members: string[], proof: string, revocation: string }>
  invalid: Array<{ about: string, text: string, error: string }>
}

test('tickets, and the proofs that they make', async () => {
  const peer = peerIdFromString(tickets.peer).toMultihash().bytes
  const held = privateKeyFromProtobuf(fromString(tickets.held_key, 'hex'))
  for (const { about, text, ...want } of tickets.valid) {
    const ticket = parseTicket(text)
    const { network, pass } = ticket
    assert.deepEqual([toString(network.name), peerIdText(network.key), await doorProtocolOf(network)], [tickets.network, tickets.network_key, tickets.door], about)
    assert.deepEqual({
      label: pass.label,
      role: pass.role,
      prefix: toString(pass.prefix),
      expires_ms: Number(pass.expires),
      publisher: ticket.signingKey?.publicKey.toString() ?? '',
      members: ticket.members.map(String),
      proof: toString(toBinary(ProofSchema, await prove(ticket, peer, pass.role === Role.WRITER ? [held] : [])), 'hex'),
      revocation: tickets.valid.find(other => revokes(fromString(other.revocation, 'hex'), ticket))?.revocation
    }, want, about)
  }
  for (const { about, text, error } of tickets.invalid) {
    assert.throws(() => parseTicket(text), (err: Error) => err instanceof TicketError && err.message.startsWith(`the ticket ${error}`) && !/[a-z2-7]{16}/.test(err.message), about)
  }
})
