import { isIP } from 'node:net';
import type { Config } from '../config.ts';
import { ThumbwellError } from '../errors.ts';
import type { HttpRequest, Route } from './exchange.ts';
import type { Problems } from './problem.ts';

const PROXY_HEADERS = ['forwarded', 'x-forwarded-for', 'x-forwarded-host', 'x-forwarded-proto', 'x-real-ip', 'via'];

export function isLoopback(host: string): boolean {
  const name = host.replace(/^\[|\]$/g, '').toLowerCase();
  return name === 'localhost' || name === '::1' || (isIP(name) === 4 && name.startsWith('127.'));
}

export function isRefusedAsRemote({ secret, unsigned }: Config, request: HttpRequest): boolean {
  return secret.length === 0 && !unsigned && !isLocal(request);
}

/** Goes before the routes that would otherwise let anyone ask for any thumbnail. */
export function localOnly(config: Config, problems: Problems): Route {
  return (request) => {
    if (!isRefusedAsRemote(config, request)) return undefined;
    const message =
      'With no secret, only direct requests to localhost are served; set THUMBWELL_SECRET or pass --unsigned';
    return problems.respond(request, new ThumbwellError('not_local', message));
  };
}

/** A proxy would open the port to everyone, and so would a foreign name that resolves to loopback. */
function isLocal(request: HttpRequest): boolean {
  const host = (request.header('host') ?? 'localhost').replace(/:\d+$/, '');
  return isLoopback(host) && PROXY_HEADERS.every((name) => request.header(name) === undefined);
}
