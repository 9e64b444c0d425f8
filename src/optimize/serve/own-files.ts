import type { Limits } from '../../config.ts';
import type { Answer, Headers, Incoming } from '../../http/exchange.ts';
import { fileAnswer } from '../../http/file-answers.ts';
import { CACHE_STATUS, imageAnswer } from '../../http/image-answers.ts';
import type { Reason } from '../../job/job.ts';
import { digestIn } from '../../job/uid.ts';
import { lookupTooSlow } from '../../lookup/two-tier-index.ts';
import type { Result } from '../../results/result.ts';
import type { Sources } from '../../sources/sources.ts';
import type { Monitor } from '../../support/monitor.ts';
import { withDeadline } from '../../support/time.ts';
import { BRIEFLY_SECONDS, reasonHeader } from '../headers.ts';
import type { Scope } from '../scope.ts';
import type { SourceContents } from '../source-contents.ts';
import type { Sighting, StandIns } from '../stand-ins.ts';
import { rasterTypeOf, SNIFFED_BYTES } from './peek.ts';

const USUAL_SECONDS = 300;
/** A client that sends one of these wants the file itself. */
const ABOUT_THE_FILE = ['range', 'if-match', 'if-unmodified-since'];

export interface OwnFileNeeds {
  scope: Scope;
  sources: Pick<Sources, 'find'>;
  contents: SourceContents;
  standIns: StandIns;
  monitor: Pick<Monitor, 'faults' | 'metrics'>;
  limits: Pick<Limits, 'sourceBytes' | 'pageMs'>;
}

type Found = { result: Result; changedAt?: Date } | { missing: Sighting } | Reason | 'original';

/**
 * Over a folder or a bucket, `serve` is itself the site. So it looks up first, and a hit reads no source.
 * Undefined if there is no raster image of that name.
 */
export async function ownFileAnswer(
  needs: OwnFileNeeds,
  request: Incoming,
  source: string,
): Promise<Answer | undefined> {
  const { scope, standIns, monitor, limits } = needs;
  const seconds = scope.maxAge ?? USUAL_SECONDS;
  const lookup = withDeadline(lookUp(needs, request, source), limits.pageMs, lookupTooSlow);
  const found = await monitor.faults.survive('optimize', lookup, { source });
  const headers: Headers = { Vary: 'Accept', 'Cache-Control': `public, max-age=${seconds}` };

  if (typeof found === 'object' && 'result' in found) {
    const { result, changedAt } = found;
    headers['Cache-Status'] = CACHE_STATUS[result.from];
    // nginx hides our lifetime, and browsers then guess one from this date. Only the ETag earns a 304.
    if (changedAt) headers['Last-Modified'] = changedAt.toUTCString();
    const file = { digest: digestIn(result.entry.uid), contentType: result.entry.contentType ?? '' };
    const answer = imageAnswer(request, result, file, headers);
    if (answer.body && request.method === 'GET') standIns.countSaving(result);
    return answer;
  }

  const answer = await originalAnswer(needs, request, source);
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
    standIns.countMiss();
    standIns.order(found.missing);
  }
  answer.headers['Cache-Control'] = `public, max-age=${Math.min(seconds, BRIEFLY_SECONDS)}`;
  // With a date, a cache could keep the original for ever. Its ETag does no harm, since no result shares it.
  delete answer.headers['Last-Modified'];
  return answer;
}

async function lookUp(needs: OwnFileNeeds, request: Incoming, source: string): Promise<Found> {
  const { scope, contents, standIns, monitor, limits } = needs;
  const formats = scope.formatsFor(request.header('accept'));
  if (formats.length === 0 || ABOUT_THE_FILE.some((name) => request.header(name) !== undefined)) return 'original';
  const local = await contents.localFile(source);
  if (local === 'missing') return 'original';
  const file = local === 'remote' ? undefined : local;
  if (file && file.size > limits.sourceBytes) {
    monitor.metrics.unhelpedBytes.inc({ reason: 'too_large' }, file.size);
    return 'too_large';
  }
  const sighting = {
    source,
    wish: scope.wishFor(source, request.header('accept')),
    content: file && (await contents.of(source, file)),
  };
  const result = await standIns.find(sighting);
  if (typeof result === 'string') return result;
  return result ? { result, changedAt: file?.changedAt } : { missing: sighting };
}

async function originalAnswer(
  { sources }: OwnFileNeeds,
  request: Incoming,
  source: string,
): Promise<Answer | undefined> {
  const file = await sources.find(source);
  if (!file?.info.size || file.info.encoding) return undefined;
  const start = await file.storage.stream(file.key, { start: 0, end: SNIFFED_BYTES - 1 });
  const type = start && (await rasterTypeOf(start).finally(() => start.destroy()));
  return type ? fileAnswer(request, file, type) : undefined;
}
