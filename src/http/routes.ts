import { Readable } from 'node:stream';
import type { Status } from '../admin/status.ts';
import { ThumbwellError } from '../errors.ts';
import { splitQuery } from '../job/urls.ts';
import type { Faults } from '../support/faults.ts';
import { type HttpRequest, type HttpResponse, json, READ_METHODS, type Route } from './exchange.ts';
import type { Problems } from './problem.ts';

/** The path under `basePath`, without its query or a last slash. Undefined for a path outside it. */
export function pathUnder(basePath: string, { url }: HttpRequest): string | undefined {
  const [path] = splitQuery(url);
  const isUnder = path.slice(0, basePath.length + 1).toLowerCase() === `${basePath.toLowerCase()}/`;
  return isUnder ? path.slice(basePath.length).replace(/(?<=.)\/$/, '') : undefined;
}

/** Answers every request. */
export function notFoundRoute(basePath: string, problems: Problems): Route {
  const message = `There is no such route; thumbnails are at ${basePath}/img/<source>?w=400. If a secret is set, get a signed URL from: thumbwell url <source> w=400`;
  return (request) => problems.respond(request, new ThumbwellError('not_found', message));
}

/** Makes a route that never fails: an error becomes a problem document, and a body that breaks off is reported. */
export function catchingErrors(route: Route, problems: Problems, faults: Faults): Route {
  const watch = (request: HttpRequest, response: HttpResponse): HttpResponse => {
    if (response.body instanceof Readable) {
      const { signal } = request;
      response.body.once('error', (error) => signal.aborted || faults.report('download', error));
    }
    return response;
  };
  return (request) => {
    try {
      const response = route(request);
      if (!(response instanceof Promise)) return response;
      return response.then(
        (ready) => watch(request, ready),
        (error: unknown) => problems.respond(request, error),
      );
    } catch (error) {
      return problems.respond(request, error);
    }
  };
}

/** A degraded node is still ready. It serves images, and its fault is usually the whole fleet's. */
export function healthRoute(basePath: string, status: Status): Route {
  return (request) => {
    const path = READ_METHODS.includes(request.method) ? pathUnder(basePath, request)?.toLowerCase() : undefined;
    if (path === '/healthz') return json({ status: 'alive' });
    if (path !== '/readyz') return undefined;
    const readiness = status.readiness();
    return json(readiness, readiness.status === 'closing' ? 503 : 200);
  };
}
