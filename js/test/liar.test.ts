import assert from 'node:assert/strict'
import { test, type TestContext } from 'node:test'
import { fromBinary, toBinary } from '@bufbuild/protobuf'
import { lpStream } from '@libp2p/utils'
import { multiaddr } from '@multiformats/multiaddr'
import { BadRecordError, ForgeryError, type SkipGraph } from 'skipgraph'
import { protocolOf } from '../dist/exchange.js'
import { ReplySchema, type Reply, type Signed } from '../dist/gateway_pb.js'
import { LISTEN, NETWORK, connect, namesOf, startNode, startOpen, take, type Daemon } from './helpers.ts'

/** A gateway that passes requests on to an honest one, and alters its replies. */
async function startLiar (t: TestContext, honest: Daemon, alter: (reply: Reply) => void): Promise<{ address: string }> {
  const node = await startNode(t, [LISTEN])
  const protocol = await protocolOf(NETWORK)
  await node.handle(protocol, async stream => {
    const client = lpStream(stream)
    const upstream = lpStream(await node.dialProtocol(multiaddr(honest.address), protocol))
    await upstream.write(await client.read())
    for (let more = true; more;) {
      const reply = fromBinary(ReplySchema, (await upstream.read()).subarray())
      alter(reply)
      await client.write(toBinary(ReplySchema, reply))
      more = reply.event !== undefined
    }
  })
  return { address: String(node.getMultiaddrs()[0]) }
}

function flipLastByte (record: Signed | undefined): void {
  record?.body.set([~(record.body.at(-1) ?? 0)], record.body.length - 1)
}

test('a watch is not taken back to an older version', async t => {
  const honest = await startOpen(t, '--buckets')
  await honest.run(['put', 'a', 'old'])
  let first: Signed | undefined
  const replay = await startLiar(t, honest, ({ event }) => {
    first ??= event?.record
    if (event?.record?.name[0] === 'b'.charCodeAt(0)) event.record = first
  })
  const events = (await connect(t, [replay])).watch({ initial: true })
  assert.deepEqual(await take(events, 2), ['put a', 'synced'])
  await honest.run(['put', 'a', 'new'])
  assert.deepEqual(await take(events, 1), ['put a'])
  await honest.run(['put', 'b', 'to be swapped'])
  await honest.run(['put', 'c', ''])
  assert.deepEqual(await take(events, 1), ['put c'])
})

test('a bad record fails the calls that meet it, and no others', async t => {
  const honest = await startOpen(t, '--buckets')
  await honest.run(['import', '-', '--format', 'tsv'], 'name\tvalue\nbad\tone\ngood\ttwo\n')
  const spoil = ({ page, event }: Reply): void => {
    flipLastByte([...page?.records ?? [], event?.record].find(record => record?.name.length === 'bad'.length))
  }
  const index = await connect(t, [await startLiar(t, honest, spoil), await startLiar(t, honest, spoil)])
  const namesIt = (err: Error): boolean => err instanceof BadRecordError && err.message.includes('the record "bad"')
  await assert.rejects(namesOf(index.list()), namesIt)
  await assert.rejects(take(index.watch({ initial: true }), 5), namesIt)
  assert.deepEqual(await namesOf(index.list({ gt: 'bad' })), ['good'])
  assert.deepEqual(await take(index.watch({ prefix: 'good', initial: true }), 2), ['put good', 'synced'])
})

test('a gateway that lies is caught, and another is used', async t => {
  const honest = await startOpen(t, '--buckets')
  await honest.run(['import', '-', '--format', 'tsv'], 'name\tvalue\na/1\tone\na/2\ttwo\nb\tthree\n')
  const seen: Signed[] = []
  const spy = await connect(t, [await startLiar(t, honest, ({ page }) => seen.push(...page?.records ?? []))])
  assert.deepEqual(await namesOf(spy.list()), ['a/1', 'a/2', 'b'])
  await spy.get('a/1', { namesOnly: true })
  const [, , outsider, brief] = seen as [Signed, Signed, Signed, Signed]

  const list = async (index: SkipGraph): Promise<string[]> => await namesOf(index.list({ prefix: 'a/' }))
  const watch = async (index: SkipGraph): Promise<string[]> => (await take(index.watch({ prefix: 'a/', initial: true }), 2)).map(e => e.slice(4))
  const write = async (index: SkipGraph): Promise<string[]> => await index.put('c', '').then(() => ['a/1', 'a/2'])
  const lies: Record<string, [(reply: Reply) => unknown, typeof list]> = {
    'alters a value': [({ page }) => { flipLastByte(page?.records[1]) }, list],
    'alters a name': [({ page }) => page?.records[1]?.name.set([0x33], 2), list],
    'reorders a page': [({ page }) => page?.records.reverse(), list],
    'repeats a record': [({ page }) => page?.records.push(...page.records.slice(-1)), list],
    'adds a record from outside the range': [({ page }) => page?.records.push(outsider), list],
    'strips a value': [({ page }) => page?.records.splice(0, 1, brief), list],
    'sends empty pages without end': [({ page }) => Object.assign(page ?? {}, { records: [], more: true }), list],
    'alters an event': [({ event }) => { flipLastByte(event?.record) }, watch],
    'invents a newer version': [({ published }) => Object.assign(published ?? {}, { newer: outsider }), write]
  }
  for (const [lie, [alter, use]] of Object.entries(lies)) {
    await t.test(lie, async t => {
      const liar = await startLiar(t, honest, alter)
      await assert.rejects(use(await connect(t, [liar])), ForgeryError)
      assert.deepEqual(await use(await connect(t, [liar, honest])), ['a/1', 'a/2'])
    })
  }
})
