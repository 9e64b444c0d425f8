import { digestIn } from '../job/uid.ts';
import type { Urls } from '../job/urls.ts';
import type { Result } from '../results/result.ts';
import { CacheControl } from '../support/cache-control.ts';
import { isMatched } from '../support/etag.ts';
import type { Headers, HttpRequest, HttpResponse } from './exchange.ts';

/** For URLs whose response changes when their source does. */
export const FIVE_MINUTES = 'public, max-age=300';
export const BRIEFLY = 'public, max-age=5';

export const CACHE_STATUS: Record<Result['from'], string> = {
  memcached: 'thumbwell; hit; detail=memcached',
  memory: 'thumbwell; hit; detail=memory',
  postgres: 'thumbwell; hit; detail=postgres',
  stored: 'thumbwell; fwd=miss; stored',
  unrecorded: 'thumbwell; fwd=miss',
};

export function resultResponse(request: HttpRequest, result: Result, urls: Urls): HttpResponse {
  const { entry, from } = result;
  const headers: Headers = { 'Cache-Control': FIVE_MINUTES, 'Cache-Status': CACHE_STATUS[from] };
  const storedUrl = urls.storedUrlOf(entry);
  // It has no stored URL, and may have been purged while it was made.
  if (from === 'unrecorded') headers['Cache-Control'] = BRIEFLY;
  else if (storedUrl) headers['Content-Location'] = storedUrl;
  return imageResponse(request, result, { digest: digestIn(entry.uid), contentType: entry.contentType ?? '' }, headers);
}

/** It mutates `headers`, which saves a copy on every hit. */
export function imageResponse(
  request: HttpRequest,
  { bytes, asStream }: Pick<Result, 'bytes' | 'asStream'>,
  file: { digest: string; contentType: string },
  headers: Headers,
): HttpResponse {
  const etag = `"${file.digest}"`;
  headers.ETag = etag;
  headers['X-Content-Type-Options'] = 'nosniff';
  if (isMatched(request.header('if-none-match'), etag)) return { status: 304, headers };
  headers['Content-Type'] = file.contentType;
  headers['Content-Length'] = bytes.length;
  return { status: 200, headers, body: asStream && request.method === 'GET' ? asStream() : bytes };
}

/** Limits a response's caching to what its URL allows. It changes the headers that it is given. */
export function restrict({ headers }: HttpResponse, isPrivate: boolean, expires: number | undefined): void {
  const secondsLeft = Math.max(0, Math.floor((expires ?? Number.POSITIVE_INFINITY) - Date.now() / 1000));
  delete headers['Content-Location'];
  const ours = String(headers['Cache-Control'] ?? 'no-store');
  const directives = new CacheControl(isPrivate ? ours.replace('public', 'private') : ours);
  if ((directives.seconds('max-age') ?? 0) > secondsLeft) directives.setSeconds('max-age', secondsLeft);
  headers['Cache-Control'] = `${directives}`;
}
