import type { Limits } from '../../config.ts';
import type { Headers, HttpRequest, HttpResponse } from '../../http/exchange.ts';
import { fileResponse } from '../../http/file-responses.ts';
import { CACHE_STATUS, imageResponse } from '../../http/image-responses.ts';
import type { Reason } from '../../job/job.ts';
import { digestIn } from '../../job/uid.ts';
import { lookupTooSlow } from '../../lookup/two-tier-index.ts';
import type { Result } from '../../results/result.ts';
import type { Sources } from '../../sources/sources.ts';
import type { Monitor } from '../../support/monitor.ts';
import { withDeadline } from '../../support/time.ts';
import { BRIEFLY_SECONDS, reasonHeader } from '../headers.ts';
import type { InPlaceResults, SentImage } from '../in-place-results.ts';
import type { Scope } from '../scope.ts';
import type { SourceContents } from '../source-contents.ts';
import { rasterTypeOf, SNIFFED_BYTES } from './peek.ts';

const USUAL_SECONDS = 300;
/** A client that sends one of these wants the file itself. */
const ABOUT_THE_FILE = ['range', 'if-match', 'if-unmodified-since'];

export interface OwnFileDeps {
  scope: Scope;
  sources: Sources;
  contents: SourceContents;
  inPlaceResults: InPlaceResults;
  monitor: Monitor;
  limits: Limits;
}

type Found = { result: Result; changedAt?: Date } | { missing: SentImage } | Reason | 'original';

/**
 * Over a folder or a bucket, `serve` is itself the site. So it looks up first, and a hit reads no source.
 * Undefined if there is no raster image of that name.
 */
export async function ownFileResponse(
  deps: OwnFileDeps,
  request: HttpRequest,
  source: string,
): Promise<HttpResponse | undefined> {
  const { scope, inPlaceResults, monitor, limits } = deps;
  const seconds = scope.maxAge ?? USUAL_SECONDS;
  const lookup = withDeadline(lookUp(deps, request, source), limits.pageMs, lookupTooSlow);
  const found = await monitor.faults.reportAndContinue('optimize', lookup, { source });
  const headers: Headers = { Vary: 'Accept', 'Cache-Control': `public, max-age=${seconds}` };

  if (typeof found === 'object' && 'result' in found) {
    const { result, changedAt } = found;
    headers['Cache-Status'] = CACHE_STATUS[result.from];
    // nginx hides our lifetime, and browsers then guess one from this date. Only the ETag earns a 304.
    if (changedAt) headers['Last-Modified'] = changedAt.toUTCString();
    const file = { digest: digestIn(result.entry.uid), contentType: result.entry.contentType ?? '' };
    const answer = imageResponse(request, result, file, headers);
    if (answer.body && request.method === 'GET') inPlaceResults.countSaving(result);
    return answer;
  }

  const answer = await originalResponse(deps, request, source);
  if (!answer || answer.status >= 400) return answer;
  Object.assign(answer.headers, headers);
  Object.assign(
    answer.headers,
    reasonHeader(
      request.header('accept'),
      found === 'original' ? undefined : typeof found === 'string' ? found : 'pending',
    ),
  );
  if (typeof found === 'string') return answer;

  if (found) {
    inPlaceResults.countMiss();
    inPlaceResults.queueFromSource(found.missing);
  }
  answer.headers['Cache-Control'] = `public, max-age=${Math.min(seconds, BRIEFLY_SECONDS)}`;
  // With a date, a cache could keep the original for ever. Its ETag does no harm, since no result shares it.
  delete answer.headers['Last-Modified'];
  return answer;
}

async function lookUp(deps: OwnFileDeps, request: HttpRequest, source: string): Promise<Found> {
  const { scope, contents, inPlaceResults, monitor, limits } = deps;
  const formats = scope.formatsFor(request.header('accept'));
  if (formats.length === 0 || ABOUT_THE_FILE.some((name) => request.header(name) !== undefined)) return 'original';
  const local = await contents.localFile(source);
  if (local === 'missing') return 'original';
  const file = local === 'remote' ? undefined : local;
  if (file && file.size > limits.sourceBytes) {
    monitor.metrics.unhelpedBytes.inc({ reason: 'too_large' }, file.size);
    return 'too_large';
  }
  const image = {
    source,
    encoding: scope.encodingFor(source, request.header('accept')),
    content: file && (await contents.of(source, file)),
  };
  const result = await inPlaceResults.find(image);
  if (typeof result === 'string') return result;
  return result ? { result, changedAt: file?.changedAt } : { missing: image };
}

async function originalResponse(
  { sources }: OwnFileDeps,
  request: HttpRequest,
  source: string,
): Promise<HttpResponse | undefined> {
  const file = await sources.find(source);
  if (!file?.info.size || file.info.encoding) return undefined;
  const start = await file.storage.stream(file.key, { start: 0, end: SNIFFED_BYTES - 1 });
  const type = start && (await rasterTypeOf(start).finally(() => start.destroy()));
  return type ? fileResponse(request, file, type) : undefined;
}
