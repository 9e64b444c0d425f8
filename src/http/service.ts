import { createServer, type Server } from 'node:http';
import { isIP } from 'node:net';
import type { Config, Limits } from '../config.ts';
import { ThumbwellError } from '../errors.ts';
import { ignore, withDeadline } from '../support/time.ts';
import type { Incoming, Route } from './exchange.ts';
import { nodeHandler } from './node-adapter.ts';
import type { Problems } from './problem.ts';

const KEEP_ALIVE_MS = 65_000; // longer than load balancers' usual 60 s, so that they close first
const PROXY_HEADERS = ['forwarded', 'x-forwarded-for', 'x-forwarded-host', 'x-forwarded-proto', 'x-real-ip', 'via'];

export function isLoopback(host: string): boolean {
  const name = host.replace(/^\[|\]$/g, '').toLowerCase();
  return name === 'localhost' || name === '::1' || (isIP(name) === 4 && name.startsWith('127.'));
}

/** Goes before the routes that would otherwise let anyone ask for any thumbnail. */
export function refuseStrangers({ secret, unsigned }: Pick<Config, 'secret' | 'unsigned'>, problems: Problems): Route {
  return (request) => {
    if (secret.length > 0 || unsigned || isLocal(request)) return undefined;
    const message =
      'With no secret, only direct requests to localhost are served; set THUMBWELL_SECRET or pass --unsigned';
    return problems.answer(request, new ThumbwellError('not_local', message));
  };
}

/** Thumbwell as a server of its own. */
export function createService(route: Route, limits: Limits): Server {
  const server = createServer({ keepAliveTimeout: KEEP_ALIVE_MS }, nodeHandler(route));
  // No answer takes longer than this, so a socket that is silent for so long has a stalled client.
  return server.setTimeout(limits.waitMs + limits.renderMs + 2 * limits.storageMs);
}

/** Stops listening, lets the requests in flight finish, and cuts off those that are still going after `ms`. */
export async function drain(server: Server, ms: number): Promise<void> {
  const closed = new Promise((resolve) => server.close(resolve));
  // A client that keeps its connection busy is told to leave, and one that falls idle is let go.
  server.prependListener('request', (_req, res) => res.setHeader('Connection', 'close'));
  const timer = setInterval(() => server.closeIdleConnections(), 100);
  await withDeadline(closed, ms, () => new Error('still busy')).catch(ignore);
  clearInterval(timer);
  server.closeAllConnections();
}

/** A proxy would open the port to everyone, and so would a foreign name that resolves to loopback. */
function isLocal(request: Incoming): boolean {
  const host = (request.header('host') ?? 'localhost').replace(/:\d+$/, '');
  return isLoopback(host) && PROXY_HEADERS.every((name) => request.header(name) === undefined);
}
