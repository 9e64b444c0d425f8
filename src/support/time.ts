/** Stops waiting for `work` after `ms`. The work itself goes on. */
export function withDeadline<T>(work: Promise<T>, ms: number, late: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = afterDeadline(ms, () => reject(late()));
    work.then(resolve, reject).finally(cancel);
  });
}

/** Gives what `work` gives. Undefined if it fails, or is still going after `ms`. */
export function waitAtMost<T>(ms: number, work: Promise<T>): Promise<T | undefined> {
  return withDeadline(work, ms, () => new Error('late')).catch(ignore);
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

/** Runs `work`, which must not fail, every `ms` and never twice at once. Returns a function that stops it and waits. */
export function repeat(ms: number, work: () => Promise<unknown>): () => Promise<void> {
  let running: Promise<void> | undefined;
  const timer = setInterval(() => {
    running ??= work().then(() => {
      running = undefined;
    });
  }, ms).unref();
  return async () => {
    clearInterval(timer);
    await running;
  };
}

/** For clean-up that cannot matter, and for failures that are reported where they happen. Others go to `Faults`. */
export function ignore(): undefined {
  return undefined;
}
