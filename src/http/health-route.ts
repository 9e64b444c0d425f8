import type { Status } from '../admin/status.ts';
import { json, READ_METHODS, type Route } from './exchange.ts';
import { pathUnder } from './routes.ts';

/** A degraded node is still ready. It serves images, and its fault is usually the whole fleet's. */
export function healthRoute(basePath: string, status: Pick<Status, 'readiness'>): Route {
  return (request) => {
    const path = READ_METHODS.includes(request.method) ? pathUnder(basePath, request)?.toLowerCase() : undefined;
    if (path === '/healthz') return json({ status: 'alive' });
    if (path !== '/readyz') return undefined;
    const readiness = status.readiness();
    return json(readiness, readiness.status === 'closing' ? 503 : 200);
  };
}
