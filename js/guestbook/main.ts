// A shared guest book. An entry's name is its time, so a listing in reverse has the newest first.
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
import type { PrivateKey } from '@libp2p/interface'
import { webRTCDirect } from '@libp2p/webrtc'
import { webSockets } from '@libp2p/websockets'
import { webTransport } from '@libp2p/webtransport'
import { createLibp2p } from 'libp2p'
import { SkipGraph, type SkipGraphInit } from 'skipgraph'
import { fromString, toString } from 'uint8arrays'
import { openBook } from './book.ts'
import { showStatus, wordsFor } from './view.ts'

async function loadKey (): Promise<PrivateKey> {
  const saved = localStorage.getItem('key')
  if (saved !== null) return privateKeyFromProtobuf(fromString(saved, 'base64'))
  const key = await generateKeyPair('Ed25519')
  localStorage.setItem('key', toString(privateKeyToProtobuf(key), 'base64'))
  return key
}

async function loadSettings (): Promise<Omit<SkipGraphInit, 'key'>> {
  try {
    const response = await fetch('network.json', { signal: AbortSignal.timeout(15_000) })
    if (!response.ok) throw new Error(response.statusText)
    return await response.json() as Omit<SkipGraphInit, 'key'>
  } catch (cause) {
    throw new Error('its settings could not be loaded', { cause })
  }
}

try {
  showStatus('Connecting…')
  const [key, settings] = await Promise.all([loadKey(), loadSettings()])
  // The node has an identity of its own, since two tabs share the key.
  const node = await createLibp2p({
    transports: [webRTCDirect({ rtcConfiguration: { iceServers: [] } }), webTransport(), webSockets()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    connectionGater: { denyDialMultiaddr: () => false } // the gateways may be on this machine
  })
  openBook(new SkipGraph(node, { ...settings, key }), key.publicKey.toString())
} catch (err) {
  showStatus(`The guest book could not start: ${wordsFor(err)}. Reload the page to try again.`)
}
