import { type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import { causesOf, type ErrorCode, explain, ThumbwellError } from '../errors.ts';
import { splitQuery } from '../job/urls.ts';
import { withoutQuery } from '../storage/sources.ts';
import type { Engine } from '../thumbnails/engine.ts';

const RETRY_AFTER_SECONDS = 2;
export const STATUS: Record<ErrorCode, number> = {
  bad_parameter: 400,
  bad_source: 400,
  bad_body: 400,
  unauthorized: 401,
  bad_token: 403,
  not_local: 403,
  origin_not_allowed: 403,
  source_not_found: 404,
  not_found: 404,
  method_not_allowed: 405,
  body_too_large: 413,
  unsupported_format: 415,
  damaged_image: 422,
  over_limit: 422,
  bad_setting: 500,
  processor_failed: 500,
  internal: 500,
  origin_failed: 502,
  storage_failed: 502,
  storage_forbidden: 502,
  overloaded: 503,
  database_unavailable: 503,
  origin_timeout: 504,
  storage_timeout: 504,
};

/** Answers with an RFC 9457 problem document, or with a redirect to `fallback` if there is one. */
export function sendProblem(
  { log, metrics, warnOnce, monitor }: Engine,
  req: IncomingMessage,
  res: ServerResponse,
  cause: unknown,
  { source, fallback }: { source?: string; fallback?: string } = {},
): void {
  if (res.destroyed) return;
  const error =
    cause instanceof ThumbwellError
      ? cause
      : new ThumbwellError('internal', 'Thumbwell failed; its log has the reason', cause);
  const status = STATUS[error.code];
  metrics.errors.inc({ code: error.code });

  // Queries are left out: they hold tokens. So does the query of a source URL, which is encoded into the path.
  const path = splitQuery(req.url ?? '')[0].replace(/%3f.*/i, '');
  const stack = error.code === 'internal' ? causesOf(error).at(-1)?.stack : undefined;
  // An outage or an overload would fill the log, and shows in the metrics.
  const level = status === 500 ? 'error' : status === 503 ? 'debug' : status > 500 ? 'warn' : 'info';
  log[level]({ method: req.method, path, status, code: error.code, stack }, explain(error));
  // Refusals of strangers' requests would crowd out what an operator can mend.
  if (source !== undefined || status >= 500) {
    monitor.errors.add({
      where: `${status} ${error.code}`,
      source: source && withoutQuery(source),
      cause: explain(error),
    });
  }

  if (res.headersSent) {
    res.destroy();
  } else if (fallback) {
    warnOnce(
      { path, reason: error.message },
      `A page's image fell back to its original (${error.code}); later ones are not warned of`,
    );
    redirect(res, fallback);
  } else {
    const body = JSON.stringify({
      type: 'about:blank',
      title: STATUS_CODES[status],
      status,
      code: error.code,
      detail: error.message,
    });
    res.writeHead(status, {
      'Content-Type': 'application/problem+json',
      'Content-Length': Buffer.byteLength(body),
      'Cache-Control': 'no-store',
      'X-Content-Type-Options': 'nosniff',
      ...(status === 503 && { 'Retry-After': RETRY_AFTER_SECONDS }),
    });
    res.end(body);
  }
}

export function redirect(res: ServerResponse, location: string): void {
  res.writeHead(302, { Location: location, 'Cache-Control': 'no-store', 'Content-Length': 0 }).end();
}

export function allowOnly(methods: string[], req: IncomingMessage, res: ServerResponse): void {
  if (methods.includes(req.method ?? '')) return;
  res.setHeader('Allow', methods.join(', '));
  throw new ThumbwellError('method_not_allowed', `This route takes ${methods.join(', ')}`);
}
