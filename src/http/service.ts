import { createServer, type IncomingMessage, type Server } from 'node:http';
import { isIP } from 'node:net';
import express from 'express';
import { ThumbwellError } from '../errors.ts';
import { ignore, withDeadline } from '../support/time.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { galleryRouter } from './gallery.ts';
import { ImageRoutes } from './images.ts';
import { sendProblem } from './problem.ts';
import { createRouter, problemHandler } from './router.ts';

const KEEP_ALIVE_MS = 65_000; // longer than load balancers' usual 60 s, so that they close first
const PROXY_HEADERS = ['forwarded', 'x-forwarded-for', 'x-forwarded-host', 'x-forwarded-proto', 'x-real-ip', 'via'];

export function isLoopback(host: string): boolean {
  const name = host.replace(/^\[|\]$/g, '').toLowerCase();
  return name === 'localhost' || name === '::1' || (isIP(name) === 4 && name.startsWith('127.'));
}

/** Thumbwell as a server of its own. */
export function createService(engine: Engine, hasGallery: boolean): Server {
  const { secret, unsigned, limits } = engine.config;
  const app = express().disable('x-powered-by').use(createRouter(engine));
  if (hasGallery) app.use(galleryRouter(engine));
  app.use(() => {
    throw new ThumbwellError(
      'not_found',
      `There is no such route; thumbnails are at ${engine.urls.jobPrefix}<source>?w=400`,
    );
  });
  app.use(problemHandler(engine));

  const images = new ImageRoutes(engine);
  const isLocalOnly = secret.length === 0 && !unsigned;
  const server = createServer({ keepAliveTimeout: KEEP_ALIVE_MS }, (req, res) => {
    if (isLocalOnly && !isLocal(req)) {
      const message =
        'With no secret, only direct requests to localhost are served; set THUMBWELL_SECRET or pass --unsigned';
      sendProblem(engine, req, res, new ThumbwellError('not_local', message));
    } else {
      images.handle(req, res, () => app(req, res));
    }
  });
  // A socket that has been silent for longer than we can take to answer has a client that has stalled.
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
function isLocal({ headers }: IncomingMessage): boolean {
  return (
    isLoopback((headers.host ?? 'localhost').replace(/:\d+$/, '')) && !PROXY_HEADERS.some((name) => name in headers)
  );
}
