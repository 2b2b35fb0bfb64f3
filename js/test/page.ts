// A page for the tests in Chromium, which test/thin bundles. It hands the package to their scripts.
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { webSockets } from '@libp2p/websockets'
import { createLibp2p } from 'libp2p'
import { SkipGraph, verify, type SkipGraphInit } from 'skipgraph'

/** Each client has a node and a key of its own. */
async function connect (init: SkipGraphInit): Promise<SkipGraph> {
  const node = await createLibp2p({
    transports: [webSockets()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    connectionGater: { denyDialMultiaddr: () => false }
  })
  return new SkipGraph(node, { key: await generateKeyPair('Ed25519'), ...init })
}

async function outcome (call: Promise<unknown>): Promise<string> {
  return await call.then(() => 'done', String)
}

Object.assign(globalThis, { connect, outcome, verify })
