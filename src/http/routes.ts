import { Readable } from 'node:stream';
import { ThumbwellError } from '../errors.ts';
import { splitQuery } from '../job/urls.ts';
import type { Faults } from '../support/faults.ts';
import type { HttpRequest, HttpResponse, Route } from './exchange.ts';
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
  return (request) => problems.answer(request, new ThumbwellError('not_found', message));
}

/** Makes a route that never fails: an error becomes a problem document, and a body that breaks off is reported. */
export function catchingErrors(route: Route, problems: Problems, faults: Faults): Route {
  const watch = (request: HttpRequest, answer: HttpResponse): HttpResponse => {
    if (answer.body instanceof Readable) {
      const { signal } = request;
      answer.body.once('error', (error) => signal.aborted || faults.report('download', error));
    }
    return answer;
  };
  return (request) => {
    try {
      const answer = route(request);
      if (!(answer instanceof Promise)) return answer;
      return answer.then(
        (ready) => watch(request, ready),
        (error: unknown) => problems.answer(request, error),
      );
    } catch (error) {
      return problems.answer(request, error);
    }
  };
}
