import assert from 'node:assert/strict'
import { test, type TestContext } from 'node:test'
import { create, toBinary, type MessageInitShape } from '@bufbuild/protobuf'
import { lpStream } from '@libp2p/utils'
import { ForgeryError, SkipGraph, UnavailableError } from 'skipgraph'
import { fromString } from 'uint8arrays'
import { AnswerSchema } from '../dist/access_pb.js'
import { doorProtocolOf } from '../dist/door.js'
import { protocolOf } from '../dist/exchange.js'
import { Code, ReplySchema } from '../dist/gateway_pb.js'
import { checkHost, prove } from '../dist/pass.js'
import { parseTicket } from '../dist/ticket.js'
import { LISTEN, NETWORK, load, startNode } from './helpers.ts'

interface Vector { text: string, revocation: string }
const [hosts, writers] = (load('tickets.json') as { valid: [Vector, Vector] }).valid
const [host, writer] = [parseTicket(hosts.text), parseTicket(writers.text)]

type Answerer = (self: Uint8Array) => Promise<MessageInitShape<typeof AnswerSchema>>
const honest: Answerer = async self => ({ proof: await prove(host, self, []) })

/** A writer, and what its one gateway has heard. That counts 7 records, after it has turned some requests away as a stranger's. */
async function startScene (t: TestContext, answer: Answerer, unadmitted = 0): Promise<{ index: SkipGraph, heard: string[] }> {
  const node = await startNode(t, [LISTEN])
  const heard: string[] = []
  const serve = async (protocol: string, what: string, reply: () => Promise<Uint8Array> | Uint8Array): Promise<void> => {
    await node.handle(protocol, async stream => {
      const frames = lpStream(stream)
      await frames.read()
      heard.push(what)
      await frames.write(await reply())
    })
  }
  await serve(await doorProtocolOf(host.network), 'knock', async () => toBinary(AnswerSchema, create(AnswerSchema, await answer(node.peerId.toMultihash().bytes))))
  await serve(await protocolOf(NETWORK), 'request', () =>
    toBinary(ReplySchema, create(ReplySchema, unadmitted-- > 0 ? { refusal: { code: Code.UNADMITTED, reason: 'a stranger' } } : { counted: { count: 7n } })))
  return { index: new SkipGraph(await startNode(t), { ticket: writers.text, gateways: node.getMultiaddrs() }), heard }
}

test('requests share one knock, which outlives a caller that gives up', async t => {
  const stop = new AbortController()
  const { index, heard } = await startScene(t, async self => {
    stop.abort(new Error('enough'))
    return await honest(self)
  })
  const abandoned = assert.rejects(index.count({ signal: stop.signal }), /enough/)
  assert.deepEqual(await Promise.all([index.count(), index.count(), abandoned]), [7, 7, undefined])
  assert.deepEqual(heard, ['knock', 'request', 'request'])
})

test('a gateway that has forgotten the pass is shown it again, but not without end', async t => {
  const once = await startScene(t, honest, 1)
  assert.equal(await once.index.count(), 7)
  const always = await startScene(t, honest, Infinity)
  await assert.rejects(always.index.count(), UnavailableError)
  for (const { heard } of [once, always]) assert.deepEqual(heard, ['knock', 'request', 'knock', 'request'])
})

test('nothing is asked of a peer that does not prove to be a host', async t => {
  const impostors: Record<string, Answerer> = {
    'shows no pass': () => Promise.resolve({}),
    "is another peer's": async () => await honest(host.network.key),
    "is not a host's": async self => ({ proof: await prove(writer, self, []) }),
    'no network key has signed it': async self => ({ proof: await prove({ ...host, envelope: host.envelope.slice(0).fill(0, -8) }, self, []) })
  }
  for (const [fault, answer] of Object.entries(impostors)) {
    const { index, heard } = await startScene(t, answer)
    await assert.rejects(index.count(), (err: Error) => err instanceof ForgeryError && err.message.includes(fault))
    assert.deepEqual(heard, ['knock'], fault)
  }
  const peer = writer.pass.key
  await assert.rejects(checkHost({ ...host.network, key: peer }, peer, await prove(host, peer, [])), /another network/)
})

test('a refusal ends a ticket only with the network key\'s word for it', async t => {
  let knocks = 0
  const { index } = await startScene(t, async self => ++knocks === 1 ? { refusal: 'revoked', entries: [fromString(hosts.revocation, 'hex')] } : await honest(self))
  await assert.rejects(index.count(), UnavailableError)
  assert.equal(await index.count(), 7)
})
