import assert from 'node:assert/strict'
import { test, type TestContext } from 'node:test'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { multiaddr } from '@multiformats/multiaddr'
import { RefusedError, SkipGraph, TicketError, UnavailableError, type SkipGraphInit, type TicketFault } from 'skipgraph'
import { fromString } from 'uint8arrays'
import { Door } from '../dist/door.js'
import { exchange } from '../dist/exchange.js'
import { encodeBody, sign } from '../dist/signing.js'
import { parseTicket } from '../dist/ticket.js'
import { NETWORK, connect, invite, namesOf, startDaemon, startNode, take } from './helpers.ts'

async function join (t: TestContext, init: SkipGraphInit): Promise<SkipGraph> {
  return new SkipGraph(await startNode(t), init)
}

const refused = (words: string) => (err: Error): boolean => err instanceof RefusedError && err.message.includes(words)
const faulty = (fault: TicketFault) => (err: Error): boolean => err instanceof TicketError && err.fault === fault

// The client has no check of roles or prefixes, so each refusal here is the gateway's.
test('a private network', async t => {
  const admin = await startDaemon(t)
  const host = await startDaemon(t, '--join', await invite(admin, 'host'))
  const gateways = [host.address]
  const key = await generateKeyPair('Ed25519')
  await admin.run(['put', 'notice', 'for members'])

  await t.test('gives nothing to a client with no ticket', async t => {
    const stranger = await connect(t, [host, admin])
    const calls = [() => stranger.get('notice'), () => namesOf(stranger.list()), () => stranger.count(), () => stranger.watch().next(), () => stranger.put('spam', '')]
    for (const call of calls) await assert.rejects(call, refused('admits only holders of a ticket'))
  })

  await t.test('lets a reader read through the ticket\'s members, and not publish', async t => {
    const reader = await join(t, { ticket: await invite(admin, 'reader'), key })
    assert.equal((await reader.get('notice'))[0]?.text, 'for members')
    await assert.rejects(reader.put('mine', ''), refused('may not publish'))
    await assert.rejects(reader.delete('notice'), refused('may not publish'))
  })

  await t.test('holds a writer to its prefix', async t => {
    const writer = await join(t, { ticket: await invite(admin, 'writer', '--prefix', 'in/'), gateways, key })
    assert.equal((await writer.put('in/a', '')).publisher, key.publicKey.toString())
    await assert.rejects(writer.put('inside', ''), refused('only names that begin with "in/"'))
    await assert.rejects(writer.delete('notice'), refused('only names that begin with "in/"'))
    assert.deepEqual(await namesOf(writer.list()), ['in/a', 'notice'])
  })

  await t.test('takes from a writer no record of a key that it has not shown', async t => {
    const node = await startNode(t)
    const door = new Door(parseTicket(await invite(admin, 'writer')), node.peerId, undefined)
    const v = await sign(NETWORK, key, { name: fromString('carried'), content: fromString(''), seq: 1n, expires: undefined, deleted: false })
    const request = { publish: { record: { name: v.name, publisher: v.publisher, body: encodeBody(v) } } }
    await assert.rejects(exchange({ node, network: NETWORK, door }, multiaddr(host.address), request, undefined).next(), refused('may not pass on'))
  })

  await t.test('serves clients that take turns on one node, each by its own ticket', async t => {
    const node = await startNode(t)
    const writer = new SkipGraph(node, { ticket: await invite(admin, 'writer'), gateways, key })
    const reader = new SkipGraph(node, { ticket: await invite(admin, 'reader'), gateways, key })
    await writer.put('turns', 'first')
    await assert.rejects(reader.put('turns', 'second'), refused('may not publish'))
    assert.equal((await writer.put('turns', 'third')).text, 'third')
  })

  await t.test('makes two devices one publisher, until one is revoked', async t => {
    await admin.run(['key', 'new', 'owner'])
    const tickets = { laptop: await invite(admin, 'writer', '--as', 'owner'), phone: await invite(admin, 'writer', '--as', 'owner', '--label', 'phone') }
    const [laptop, phone] = [await join(t, { ticket: tickets.laptop }), await join(t, { ticket: tickets.phone, gateways })]
    await laptop.put('page', 'first')
    await phone.put('page', 'second')
    const events = phone.watch({ prefix: 'page', initial: true })
    assert.deepEqual(await take(events, 2), ['put page', 'synced'])

    const ended = assert.rejects(events.next(), refused('"phone" has been revoked'))
    await admin.run(['revoke', 'phone'])
    await ended
    await assert.rejects((await join(t, { ticket: tickets.phone, gateways })).put('page', 'third'), faulty('revoked'))
    const thief = await join(t, { ticket: await invite(admin, 'writer'), gateways, key: parseTicket(tickets.phone).signingKey })
    await assert.rejects(thief.put('page', 'third'), refused('only through tickets that name it'))
    assert.deepEqual((await laptop.get('page')).map(record => record.text), ['second'])
    await laptop.delete('page')
    assert.deepEqual(await laptop.get('page'), [])
  })

  await t.test('is not dialled again with a ticket that is known to be revoked', async t => {
    const [node, ticket] = [await startNode(t), await invite(admin, 'reader', '--label', 'gone')]
    await admin.run(['revoke', 'gone'])
    const dial = t.mock.method(node, 'dial')
    const index = new SkipGraph(node, { ticket, gateways: [host.address, admin.address] })
    await assert.rejects(index.get('notice'), faulty('revoked'))
    await assert.rejects(index.watch().next(), faulty('revoked'))
    assert.equal(dial.mock.callCount(), 1)
  })

  await t.test('refuses a ticket that has expired, also if the client\'s clock denies it', async t => {
    const ticket = await invite(admin, 'reader', '--expires', '1ms')
    await assert.rejects(join(t, { ticket }), faulty('expired'))
    const node = await startNode(t)
    t.mock.method(Date, 'now', () => 1000)
    await assert.rejects(new SkipGraph(node, { ticket, gateways }).get('notice'), /refuses the ticket: .* expired/)
  })

  await t.test('is not entered with the ticket of another', async t => {
    const ticket = await invite(await startDaemon(t), 'reader')
    await assert.rejects(join(t, { ticket, network: 'videos' }), faulty('other-network'))
    await assert.rejects((await join(t, { ticket, gateways })).get('notice'), (err: Error) => err instanceof UnavailableError && err.message.includes('another network'))
  })
})
