import { spawn, execFile } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { TestContext } from 'node:test'
import { promisify } from 'node:util'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { generateKeyPair } from '@libp2p/crypto/keys'
import type { Libp2p, PrivateKey } from '@libp2p/interface'
import { webSockets } from '@libp2p/websockets'
import { createLibp2p } from 'libp2p'
import { SkipGraph, type WatchEvent } from 'skipgraph'

export const NETWORK = 'photos'
export const LISTEN = '/ip4/127.0.0.1/tcp/0/ws'

const program = process.env.SKIPGRAPH_PROGRAM ?? 'skipgraph'

/** Reads a file of the vectors that the Go code is held to as well. */
export function load (name: string): unknown {
  return JSON.parse(readFileSync(new URL(`../../protocol/testdata/${name}`, import.meta.url), 'utf8'))
}

export interface Daemon {
  address: string
  /** Runs a command on the daemon's folder, and returns its output. */
  run: (args: string[], input?: string) => Promise<string>
  kill: () => Promise<void>
}

export async function startDaemon (t: TestContext, ...flags: string[]): Promise<Daemon> {
  const dir = await mkdtemp(join(tmpdir(), 'skipgraph-'))
  const child = spawn(program, ['daemon', '--dir', dir, '--network', NETWORK, '--gateway', '--listen', LISTEN, ...flags], { stdio: 'ignore' })
  const exited = once(child, 'exit')
  const kill = async (): Promise<void> => {
    child.kill('SIGKILL')
    await exited
  }
  t.after(async () => {
    await kill()
    await rm(dir, { recursive: true })
  })
  const run = async (args: string[], input = ''): Promise<string> => {
    const running = promisify(execFile)(program, [...args, '--dir', dir], { maxBuffer: 1 << 26 })
    running.child.stdin?.end(input)
    return (await running).stdout
  }
  const { addrs: [address = ''] } = JSON.parse(await run(['status', '--wait', '--json'])) as { addrs: string[] }
  return { address, run, kill }
}

/** Founds a network that needs no ticket. */
export async function startOpen (t: TestContext, ...flags: string[]): Promise<Daemon> {
  return await startDaemon(t, '--open', ...flags)
}

/** Three members of an open network, each a gateway. */
export async function startNetwork (t: TestContext, ...flags: string[]): Promise<[Daemon, Daemon, Daemon]> {
  const first = await startOpen(t, ...flags)
  return [first, await startDaemon(t, '--join', first.address), await startDaemon(t, '--join', first.address)]
}

export async function invite (admin: Daemon, role: 'reader' | 'writer' | 'host', ...flags: string[]): Promise<string> {
  return (await admin.run(['invite', '--role', role, ...flags])).trim()
}

export async function startNode (t: TestContext, listen: string[] = []): Promise<Libp2p> {
  const node = await createLibp2p({ addresses: { listen }, transports: [webSockets()], connectionEncrypters: [noise()], streamMuxers: [yamux()] })
  t.after(async () => { await node.stop() })
  return node
}

export async function connect (t: TestContext, gateways: Array<{ address: string }>, key?: PrivateKey): Promise<SkipGraph> {
  return new SkipGraph(await startNode(t), { network: NETWORK, gateways: gateways.map(g => g.address), key: key ?? await generateKeyPair('Ed25519') })
}

export async function namesOf (records: AsyncIterable<{ name: string }>): Promise<string[]> {
  const names = []
  for await (const { name } of records) names.push(name)
  return names
}

/** The next events of a watch, as text. */
export async function take (events: AsyncIterator<WatchEvent, void>, count: number): Promise<string[]> {
  const taken = []
  while (taken.length < count) {
    const { value: event } = await events.next()
    if (event === undefined) break
    taken.push([event.type, 'record' in event ? event.record.name : '', 'reason' in event ? event.reason : ''].join(' ').trim())
  }
  return taken
}
