import type { ServerResponse } from 'node:http';

/** A client that has stopped reading must not keep its socket for ever. */
const AT_MOST_MS = 5000;

interface Destroyable {
  destroy(error?: Error): unknown;
}

/**
 * Express destroys the socket when a handler throws after it has begun to answer. Without us, what was written is on
 * the wire by then. So such a call goes to `later`, which makes it once that is so. Gives a function that ends this.
 */
export function postponeDestroy(res: ServerResponse, later: (destroy: () => void) => void): () => void {
  const { socket } = res.req;
  let isOn = true;

  const wrap = (target: Destroyable, isByTheSite: (error?: Error) => boolean): (() => void) => {
    const { destroy } = target;
    const postponed = (error?: Error): unknown => {
      if (!isOn || !isByTheSite(error)) return destroy.call(target, error);
      const now = (): void => {
        clearTimeout(timer);
        destroy.call(target, error);
      };
      const timer = setTimeout(now, AT_MOST_MS).unref();
      later(now);
      return target;
    };
    target.destroy = postponed;
    // Pipelined requests share a socket, so another may have wrapped it since.
    return () => target.destroy === postponed && Object.assign(target, { destroy });
  };

  // In HTTP/2, a reset drops what was written anyway.
  const undos =
    'stream' in res
      ? []
      : [wrap(socket, (error) => !error && socket.writable && !res.destroyed), wrap(res, () => res.writableEnded)];
  return () => {
    isOn = false;
    for (const undo of undos) undo();
  };
}
