/**
 * Runs f with a signal that follows the caller's, and is also raised after a time.
 *
 * AbortSignal.timeout cannot be cancelled, and does not keep Node running through a sleep. In
 * Node 22, AbortSignal.any holds memory for each call while the caller's signal lives, as a watch's does.
 * Together they take 1.3 kB a call until the time is up, and 180 bytes after it, and a watch calls this for each event.
 */
export async function within<T> (millis: number, outer: AbortSignal | undefined, f: (signal: AbortSignal) => Promise<T>): Promise<T> {
  outer?.throwIfAborted()
  const inner = new AbortController()
  const follow = (): void => { inner.abort(outer?.reason) }
  const timer = setTimeout(() => { inner.abort(new Error(`no answer within ${millis / 1000} s`)) }, millis)
  outer?.addEventListener('abort', follow)
  try {
    return await f(inner.signal)
  } catch (err) {
    inner.signal.throwIfAborted()
    throw err
  } finally {
    clearTimeout(timer)
    outer?.removeEventListener('abort', follow)
  }
}

export async function sleep (millis: number, signal: AbortSignal | undefined): Promise<void> {
  await within(millis, signal, async ended => { await new Promise(resolve => { ended.addEventListener('abort', resolve) }) })
  signal?.throwIfAborted()
}

/** Waits for work that goes on when the signal is raised, which must not outlive the call. */
export async function until (work: Promise<void>, signal: AbortSignal): Promise<void> {
  signal.throwIfAborted()
  await Promise.race([work, new Promise(resolve => { signal.addEventListener('abort', resolve) })])
  signal.throwIfAborted()
}
