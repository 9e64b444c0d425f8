import type { ServerResponse } from 'node:http';

/** A client that has stopped reading must not keep its socket for ever. */
const AT_MOST_MS = 5000;

/**
 * Express destroys the socket when a handler throws after it has begun to answer, and a handler may end it. Without
 * us, what was written is on the wire by then. So such a call is passed to `later`, which runs it after the flush.
 * Returns a function that ends this.
 */
export function postponeDestroy(res: ServerResponse, later: (destroy: () => void) => void): () => void {
  const { socket } = res.req;
  let isOn = true;

  const wrap = (target: object, name: 'destroy' | 'end', isByTheSite: (first: unknown) => boolean): (() => void) => {
    const method: (...args: unknown[]) => unknown = Reflect.get(target, name);
    const postponed = (...args: unknown[]): unknown => {
      if (!isOn || !isByTheSite(args[0])) return method.apply(target, args);
      const now = (): void => {
        clearTimeout(timer);
        method.apply(target, args);
      };
      const timer = setTimeout(now, AT_MOST_MS).unref();
      later(now);
      return target;
    };
    Reflect.set(target, name, postponed);
    // Pipelined requests share a socket, so another may have wrapped it since.
    return () => Reflect.get(target, name) === postponed && Reflect.set(target, name, method);
  };

  // In HTTP/2, a reset drops what was written anyway.
  const undos =
    'stream' in res
      ? []
      : [
          wrap(socket, 'destroy', (error) => !error && socket.writable && !res.destroyed),
          // Node ends the socket too, but only once it has the whole body, or the client has ended its side.
          wrap(socket, 'end', () => res.writableEnded && !res.finished && !socket.readableEnded),
          wrap(res, 'destroy', () => res.writableEnded),
        ];
  return () => {
    isOn = false;
    for (const undo of undos) undo();
  };
}
