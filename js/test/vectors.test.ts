import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { fromBinary, fromJson, toBinary, toJson, type JsonValue } from '@bufbuild/protobuf'
import { privateKeyFromProtobuf } from '@libp2p/crypto/keys'
import { verify, type Row } from 'skipgraph'
import { fromString, toString } from 'uint8arrays'
import { protocolOf } from '../dist/exchange.js'
import { ReplySchema, RequestSchema } from '../dist/gateway_pb.js'
import { recordOf, versionOf } from '../dist/record.js'
import { encodeBody, parseBody, sign, signedBytes } from '../dist/signing.js'

function load (name: string): unknown {
  return JSON.parse(readFileSync(new URL(`../../protocol/testdata/${name}`, import.meta.url), 'utf8'))
}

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
