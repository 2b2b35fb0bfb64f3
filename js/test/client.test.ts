import assert from 'node:assert/strict'
import { test } from 'node:test'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { PartialError, RefusedError, SkipGraph, SupersededError, UnavailableError, verify, type Outbox, type Row, type Write } from 'skipgraph'
import { NETWORK, connect, namesOf, startNetwork, startNode, startOpen, take } from './helpers.ts'

const numbered = (count: number): string[] => Array.from({ length: count }, (_, i) => `n/${String(i).padStart(4, '0')}`)

for (const placement of ['--buckets', '--hybrid']) {
  test(`writes and reads with ${placement}`, async t => {
    const [first, second, third] = await startNetwork(t, placement)
    const key = await generateKeyPair('Ed25519')
    const [index, other] = [await connect(t, [first], key), await connect(t, [second])]

    const written = await index.put('a', 'mine', { ttl: 60_000 })
    await other.put('a', Uint8Array.of(0xff))
    await index.put(Uint8Array.of(0x62, 0xff), '')
    assert.equal((await other.get('a')).length, 2)
    const [mine] = await other.get('a', { publishers: [written.publisher] })
    assert.deepEqual([mine?.text, mine?.seq, mine?.expires], ['mine', written.seq, written.expires])

    await t.test('Go and TypeScript accept each other\'s proofs', async () => {
      const rows = (await third.run(['list', '--proof'])).trim().split('\n').map(line => JSON.parse(line) as Row)
      const ours = []
      for await (const record of index.list()) ours.push(record.toJSON())
      assert.deepEqual(ours, rows)
      assert.deepEqual(await Promise.all(rows.map(async row => await verify(NETWORK, row))), [true, true, true])
      assert.ok(await verify(NETWORK, JSON.parse(await third.run(['list', '--proof', '--limit', '1'])) as Row))
      await third.run(['verify', '--network', NETWORK, '-'], JSON.stringify((await index.get('a', { namesOnly: true }))[0]))
    })

    await t.test('a page that has lost its state and its clock still wins', async t => {
      t.mock.method(Date, 'now', () => 1000)
      const reloaded = await connect(t, [second], key)
      assert.ok((await reloaded.put('a', 'later')).seq > written.seq)
      assert.equal((await other.get('a', { publishers: [written.publisher] }))[0]?.text, 'later')
      await (await connect(t, [third], key)).delete('a')
      assert.equal((await other.get('a')).length, 1)
    })

    await t.test('of many writes at once, the last wins', async () => {
      await Promise.all(numbered(30).flatMap(name => [index.put('contested', name), index.put(name, '')]))
      assert.equal((await other.get('contested'))[0]?.text, 'n/0029')
      assert.equal(await other.count({ prefix: 'n/' }), 30)
    })
  })
}

test('pages, bounds, refusals and holes under owner placement', async t => {
  const [first, second, third] = await startNetwork(t, '--owner')
  const names = numbered(1300)
  await second.run(['import', '-'], names.join('\n'))
  await third.run(['put', 'z'])
  const index = await connect(t, [first])

  assert.deepEqual(await namesOf(index.list({ prefix: 'n/' })), names)
  assert.deepEqual(await namesOf(index.list({ prefix: 'n/', reverse: true, limit: 600, namesOnly: true })), names.toReversed().slice(0, 600))
  assert.deepEqual(await namesOf(index.list({ gt: 'n/0001', lte: 'n/0003', lt: 'z' })), ['n/0002', 'n/0003'])
  assert.deepEqual(await namesOf(index.list({ after: (await index.get('n/0007'))[0], reverse: true, gte: 'n/0005' })), ['n/0006', 'n/0005'])
  for (const nothing of [{ lt: '' }, { gt: 'b', lt: 'a' }, { publishers: [] }, { limit: 0 }, { prefix: Uint8Array.of(0xff) }]) {
    assert.deepEqual(await namesOf(index.list(nothing)), [])
  }
  assert.deepEqual(await index.get('absent'), [])

  await assert.rejects(index.put('a', ''), (err: Error) => err instanceof RefusedError && err.message.includes('owner placement'))
  await assert.rejects(index.put('a', new Uint8Array(65537)), /65537 bytes/)
  await assert.rejects(index.put('', ''), /0 bytes/)
  await assert.rejects(index.get('a', { signal: AbortSignal.abort(new Error('stop')) }), /stop/)
  const lost = new SkipGraph(await startNode(t), { network: 'videos', gateways: [first.address] })
  const misdirected = (err: Error): boolean => err instanceof UnavailableError && err.message.includes('no gateway of the network "videos"')
  await assert.rejects(lost.get('a'), misdirected)
  await assert.rejects(lost.watch().next(), misdirected)

  await third.kill()
  let listed = 0
  await assert.rejects(async () => {
    for await (const record of index.list({ gte: 'n/1290' })) listed += record.name.startsWith('n/') ? 1 : 0
  }, (err: Error) => err instanceof PartialError && third.address.endsWith(err.peers.join()) && err.holes.length > 0 && err.message.includes('no quorum'))
  assert.equal(listed, 10)
})

test('a watch outlives its connection and its gateway', async t => {
  const [first, second, third] = await startNetwork(t, '--buckets')
  const node = await startNode(t)
  const stop = new AbortController()
  const index = new SkipGraph(node, { network: NETWORK, gateways: [first.address, second.address] })
  const writer = await connect(t, [third])
  await writer.put('a', '')
  const events = index.watch({ initial: true, signal: stop.signal })
  assert.deepEqual(await take(events, 2), ['put a', 'synced'])
  await writer.put('b', '', { ttl: 700 })
  assert.deepEqual(await take(events, 2), ['put b', 'delete b expired'])
  assert.equal(node.getConnections().length, 1)

  await first.kill()
  await writer.put('c', '')
  assert.deepEqual(await take(events, 4), ['reset', 'put a', 'put c', 'synced'])

  // The only gateway that answers is the one that knows the watch.
  await Promise.all(node.getConnections().map(async connection => { await connection.close() }))
  await writer.delete('a')
  assert.deepEqual(await take(events, 1), ['delete a withdrawn'])

  const waiting = events.next()
  stop.abort(new Error('enough'))
  await assert.rejects(waiting, /enough/)

  const orphaned = assert.rejects(index.watch().next(), /not running/)
  await node.stop()
  await orphaned
})

test('a client that is too quick is slowed, not failed', async t => {
  const daemon = await startOpen(t)
  const index = await connect(t, [daemon])
  assert.deepEqual(new Set(await Promise.all(Array.from({ length: 30 }, async () => await index.count()))), new Set([0]))
})

test('a watch waits for a slow reader', async t => {
  const daemon = await startOpen(t, '--buckets')
  const rows = Array.from({ length: 300 }, (_, i) => `n${1000 + i}\t${'x'.repeat(30_000)}\n`)
  await daemon.run(['import', '-', '--format', 'tsv'], 'name\tvalue\n' + rows.join(''))
  const index = await connect(t, [daemon])
  const types = []
  for await (const { type } of index.watch({ initial: true, onError: assert.ifError })) {
    if (type === 'synced') break
    types.push(type)
    await index.get('absent') // a round trip, in which many more events could arrive
  }
  assert.deepEqual(types, rows.map(() => 'put'))
})

test('of two writes with one number, the later wins, whichever signature is greater', async t => {
  const [daemon, key] = [await startOpen(t), await generateKeyPair('Ed25519')]
  const node = await startNode(t)
  const now = Date.now()
  t.mock.method(Date, 'now', () => now)
  for (const name of numbered(16)) {
    const device = (): SkipGraph => new SkipGraph(node, { network: NETWORK, gateways: [daemon.address], key })
    await device().put(name, 'earlier')
    await device().put(name, 'later')
    assert.equal((await device().get(name))[0]?.text, 'later')
  }
})

test('a put signs the bytes that it was given', async t => {
  const index = await connect(t, [await startOpen(t, '--buckets')])
  const [name, value] = [Buffer.from('a'), Buffer.from('one')]
  const written = index.put(name, value)
  name.write('b')
  value.write('two')
  assert.deepEqual([(await written).name, (await written).text], ['a', 'one'])
})

test('an outbox that repeats a write does not undo a later one', async t => {
  const [daemon, key] = [await startOpen(t), await generateKeyPair('Ed25519')]
  const items = new Map<string, string>()
  // It forgets nothing, as if each page had closed before the reply came.
  const storage = {
    get length () { return items.size },
    key: (i: number) => [...items.keys()][i] ?? null,
    getItem: (name: string) => items.get(name) ?? null,
    setItem: (name: string, value: string) => { items.set(name, value) },
    removeItem: () => {}
  }
  const load = async (use?: (outbox: Outbox) => void): Promise<Write> => {
    const index = await connect(t, [daemon], key)
    return await new Promise(resolve => {
      const outbox = index.outbox({ storage, onChange: write => { if (write.state !== 'sending') resolve(write) } })
      use?.(outbox)
    })
  }
  const other = await connect(t, [daemon], key)
  assert.equal((await load(outbox => { outbox.put('a', 'once') })).state, 'sent')
  const [first] = await other.get('a')
  assert.equal((await load()).state, 'sent')
  assert.deepEqual((await other.get('a')).map(record => record.seq), [first?.seq])

  await other.delete('a')
  assert.ok((await load()).error instanceof SupersededError)
  assert.deepEqual(await other.get('a'), [])
})

/** A storage that refuses a write which would leave it with more than `quota` characters. */
class SmallStorage {
  readonly #items = new Map<string, string>()
  quota = Infinity

  get length (): number { return this.#items.size }
  get used (): number { return [...this.#items].flat().join('').length }
  key (i: number): string | null { return [...this.#items.keys()][i] ?? null }
  getItem (key: string): string | null { return this.#items.get(key) ?? null }
  removeItem (key: string): void { this.#items.delete(key) }

  setItem (key: string, value: string): void {
    const growth = value.length - (this.#items.get(key)?.length ?? -key.length)
    if (this.used + growth > this.quota) throw new DOMException('the storage is full', 'QuotaExceededError')
    this.#items.set(key, value)
  }
}

test('an outbox whose storage fills up', async t => {
  const index = await connect(t, [await startOpen(t)])
  /** Puts a name, and then leaves the storage that much room. */
  const putWithRoom = async (name: string, room: number): Promise<{ write: Write, outbox: Outbox, storage: SmallStorage }> => {
    const storage = new SmallStorage()
    return await new Promise(resolve => {
      const outbox = index.outbox({ storage, onChange: write => { if (write.state !== 'sending') resolve({ write, outbox, storage }) } })
      outbox.put(name, 'mine')
      storage.quota = storage.used + room
    })
  }

  await t.test('sends a write that it has taken', async () => {
    const { write, storage } = await putWithRoom('a', 0)
    assert.deepEqual([write.state, storage.length], ['sent', 0])
    assert.equal((await index.get('a'))[0]?.text, 'mine')
  })

  await t.test('keeps a write that it can no longer change, until that is discarded', async () => {
    const { write, outbox, storage } = await putWithRoom('b', -1)
    assert.deepEqual([write.state, write.error?.name, storage.length], ['failed', 'QuotaExceededError', 1])
    assert.throws(() => { outbox.put('b', 'a longer one') }, { name: 'QuotaExceededError' })
    assert.deepEqual(outbox.writes.map(({ text }) => text), ['mine'])
    outbox.discard('b')
    assert.equal(storage.length, 0)
  })
})

test('a client tells the state of its connection', async t => {
  const daemon = await startOpen(t)
  const index = await connect(t, [daemon])
  const states: string[] = []
  index.onConnection(({ state }) => states.push(state))
  await index.get('a')
  await daemon.kill()
  await assert.rejects(index.get('a'), UnavailableError)
  await assert.rejects(index.get('a'), { message: 'no gateway is available: it cannot be reached' })
  assert.deepEqual(states, ['connecting', 'connected', 'offline'])
})
