import type { Headers, HttpRequest, HttpResponse, Route } from './exchange.ts';
import { READ_METHODS, withHeaders } from './exchange.ts';

const EXPOSED = 'Cache-Status, Content-Location, ETag';
const PREFLIGHT_SECONDS = 86_400;

/** Lets scripts on these origins read what the route answers. */
export function withCors(route: Route, origins: string[]): Route {
  if (origins.length === 0) return route;
  return (request) => {
    const answer = route(request);
    if (answer instanceof Promise) return answer.then((ready) => shared(request, ready, origins));
    return answer && shared(request, answer, origins);
  };
}

/** It never allows credentials. */
export function shared(request: HttpRequest, answer: HttpResponse, origins: string[]): HttpResponse {
  if (origins.length === 0) return answer;
  const origin = origins.includes('*') ? '*' : origins.find((allowed) => allowed === request.header('origin'));
  const vary: Headers =
    origin === '*' ? {} : { Vary: [answer.headers.Vary ?? answer.headers.vary, 'Origin'].filter(Boolean).join(', ') };
  if (!origin) return withHeaders(answer, vary);
  const headers = { ...vary, 'Access-Control-Allow-Origin': origin, 'Access-Control-Expose-Headers': EXPOSED };
  if (request.method !== 'OPTIONS') return withHeaders(answer, headers);
  const allowed = { 'Access-Control-Allow-Methods': READ_METHODS.join(', '), 'Access-Control-Allow-Headers': '*' };
  return { status: 204, headers: { ...headers, ...allowed, 'Access-Control-Max-Age': PREFLIGHT_SECONDS } };
}
