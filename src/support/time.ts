/** Stops waiting for `work` after `ms`. The work itself goes on. */
export function withDeadline<T>(work: Promise<T>, ms: number, late: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = afterDeadline(ms, () => reject(late()));
    work.then(resolve, reject).finally(cancel);
  });
}

/**
 * Calls `expire` after `ms`, unless the returned function is called first. Timers run before I/O, so a
 * stalled event loop would blame a server whose answer is already here; the extra turn lets it be read.
 */
export function afterDeadline(ms: number, expire: () => void): () => void {
  let isCancelled = false;
  const timer = setTimeout(() => setImmediate(() => isCancelled || expire()), ms);
  return () => {
    isCancelled = true;
    clearTimeout(timer);
  };
}

/** Runs `work` every `ms`, never twice at once. The returned function stops it and waits for the last run. */
export function repeat(
  ms: number,
  work: () => Promise<unknown>,
  onError: (error: unknown) => void,
): () => Promise<void> {
  let running: Promise<void> | undefined;
  const timer = setInterval(() => {
    running ??= work()
      .catch(onError)
      .then(() => {
        running = undefined;
      });
  }, ms).unref();
  return async () => {
    clearInterval(timer);
    await running;
  };
}

/** For failures that are counted or logged where they happen, or that the next attempt makes good. */
export function ignore(): undefined {
  return undefined;
}
