// The parts of these packages that main.ts uses. They have no types of their own.

declare module 'hypercore' {
  export default class Hypercore {
    constructor (dir: string, key?: Uint8Array)
    readonly key: Uint8Array
    readonly length: number
    replicate (initiator: boolean): NodeJS.ReadWriteStream
    findingPeers (): () => void
    update (options: { wait: boolean }): Promise<boolean>
    download (range: { start: number, end: number }): { done: () => Promise<void> }
    has (start: number, end: number): Promise<boolean>
  }
}

declare module 'hyperbee' {
  import type Hypercore from 'hypercore'

  export default class Hyperbee {
    constructor (core: Hypercore, options: { keyEncoding: 'utf-8', valueEncoding: 'utf-8' })
    readonly core: Hypercore
    ready (): Promise<void>
    close (): Promise<void>
    batch (): { put: (key: string, value: string) => Promise<void>, flush: () => Promise<void> }
    createReadStream (range: { gte?: string, limit?: number }): AsyncIterable<{ key: string, value: string }>
  }
}
