// A Hyperbee with its writer, and one reader at a time, for the benchmark. The argument is the
// writer's folder. It prints the writer's address as JSON, then takes one command a line, and
// prints true after each. A wrong answer ends it.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import net from 'node:net'
import { createInterface } from 'node:readline'
import { pipeline } from 'node:stream'
import Hyperbee from 'hyperbee'
import Hypercore from 'hypercore'

interface Row { Name: string, Value: string }

type Command =
  | { Do: 'publish' | 'page' | 'checkCopy', Records: Row[] }
  | { Do: 'open', Dir: string }
  | { Do: 'connect', Address: string }
  | { Do: 'catchUp' | 'close' }

async function open (dir: string, key?: Uint8Array): Promise<Hyperbee> {
  const bee = new Hyperbee(new Hypercore(dir, key), { keyEncoding: 'utf-8', valueEncoding: 'utf-8' })
  await bee.ready()
  return bee
}

function replicate (bee: Hyperbee, socket: net.Socket, initiator: boolean): void {
  // A reader ends its connection by closing, which is no failure.
  pipeline(socket.setNoDelay(), bee.core.replicate(initiator), socket, () => {})
}

async function publish (bee: Hyperbee, rows: Row[]): Promise<void> {
  const batch = bee.batch()
  for (const row of rows) await batch.put(row.Name, row.Value)
  await batch.flush()
}

async function connect (bee: Hyperbee, address: string): Promise<void> {
  const { hostname, port } = new URL(`tcp://${address}`)
  const found = bee.core.findingPeers()
  replicate(bee, net.connect(Number(port), hostname), true)
  await bee.core.update({ wait: true })
  found()
}

async function check (entries: AsyncIterable<{ key: string, value: string }>, want: Row[]): Promise<void> {
  const got: Row[] = []
  for await (const { key, value } of entries) got.push({ Name: key, Value: value })
  assert.deepEqual(got, want)
}

const writer = await open(process.argv[2] ?? assert.fail("give the writer's folder"))
const server = net.createServer(socket => replicate(writer, socket, false)).listen(0, '127.0.0.1')
await once(server, 'listening')
console.log(JSON.stringify(`127.0.0.1:${(server.address() as net.AddressInfo).port}`))

let current: Hyperbee | undefined
const reader = (): Hyperbee => current ?? assert.fail('no reader is open')

async function run (command: Command): Promise<void> {
  switch (command.Do) {
    case 'publish':
      return publish(writer, command.Records)
    case 'open':
      current = await open(command.Dir, writer.core.key)
      return
    case 'connect':
      return connect(reader(), command.Address)
    case 'page':
      return check(reader().createReadStream({ gte: command.Records[0]?.Name, limit: command.Records.length }), command.Records)
    case 'catchUp':
      return reader().core.download({ start: 0, end: reader().core.length }).done()
    case 'checkCopy':
      assert.ok(await reader().core.has(0, writer.core.length), 'the copy lacks blocks')
      return check(reader().createReadStream({}), command.Records)
    case 'close':
      return reader().close()
  }
}

for await (const line of createInterface(process.stdin)) {
  await run(JSON.parse(line) as Command)
  console.log('true')
}
process.exit()
