import { basename } from 'node:path';
import type { Readable } from 'node:stream';
import { quote, ThumbwellError } from '../errors.ts';
import type { Privacy } from '../job/privacy.ts';
import { hasRasterName } from '../job/source.ts';
import { parseUid } from '../job/uid.ts';
import type { Urls } from '../job/urls.ts';
import { binaryFormat, SHOWN_BY_BROWSERS } from '../render/sniff.ts';
import type { Sources } from '../sources/sources.ts';
import { USER_AGENT } from '../storage/storage.ts';
import { forbidsSharing } from '../support/cache-control.ts';
import { shared } from './cors.ts';
import { type Answer, type Incoming, type Route, withHeaders } from './exchange.ts';
import { fileAnswer, relayed } from './file-answers.ts';
import type { InPlace } from './in-place.ts';
import type { Problems } from './problem.ts';

const SNIFFED_BYTES = 256;
const NAMES_A_JOB = /[?&](s|sha|preset|w|width)=/;

interface Needs {
  inPlace: InPlace;
  sources: Pick<Sources, 'places' | 'find'>;
  urls: Pick<Urls, 'filePrefix'>;
  privacy: Privacy;
  cors: string[];
  problems: Problems;
}

/**
 * `serve --optimize`: every raster image of the source at its own path, around the usual `routes`. A site may have an
 * `/img/` or a `/files/` of its own, so a path that looks like its picture is tried as one first.
 */
export function optimizeRoute({ inPlace, sources, urls, privacy, cors, problems }: Needs, routes: Route): Route {
  async function picture(request: Incoming, source: string): Promise<Answer | undefined> {
    const verdict = await inPlace.decide(request, source);
    if ('status' in verdict) return withHeaders(verdict, { Vary: 'Accept' });
    const found = await original(request, source);
    if (!found) return undefined;
    if (found.isShared) verdict.make?.();
    const cacheControl = found.isShared ? (verdict.cacheControl ?? inPlace.cacheControl) : 'private, no-store';
    return withHeaders(found.answer, { Vary: 'Accept', 'Cache-Control': cacheControl });
  }

  /** Undefined unless its first bytes are those of a raster image, whatever its name. */
  async function original(
    request: Incoming,
    source: string,
  ): Promise<{ answer: Answer; isShared: boolean } | undefined> {
    const place = sources.places.of(source);
    if (!place || privacy.covers(source)) return undefined;
    if ('web' in place) {
      const response = await place.web.stream(place.url, undefined);
      const type = response && (await rasterType(response.body, response.headers['content-encoding']));
      if (!type) return void response?.body.destroy();
      return { answer: relayed(response, basename(source), type), isShared: !forbidsSharing(response.headers) };
    }
    const file = await sources.find(source);
    const start = file?.info.size
      ? await file.storage.stream(file.key, { start: 0, end: SNIFFED_BYTES - 1 })
      : undefined;
    const type = start && (await rasterType(start, file?.info.encoding).finally(() => start.destroy()));
    return file && type ? { answer: await fileAnswer(request, file, type), isShared: true } : undefined;
  }

  return (request) => {
    const source = inPlace.sourceOf(request);
    // Our own fetch of an original has been routed back to us.
    if (!source || request.header('user-agent') === USER_AGENT) return routes(request);
    const isStoredUrl = request.url.startsWith(urls.filePrefix) && parseUid(request.url.slice(urls.filePrefix.length));
    const ours = !hasRasterName(source) || isStoredUrl || NAMES_A_JOB.test(request.url) ? routes(request) : undefined;
    return (
      ours ??
      picture(request, source).then(
        (answer) =>
          (answer && shared(request, answer, cors)) ??
          routes(request) ??
          problems.answer(request, new ThumbwellError('source_not_found', `There is no raster image ${quote(source)}`)),
      )
    );
  };
}

/** Leaves the stream as it found it. */
async function rasterType(body: Readable, encoding: unknown): Promise<string | undefined> {
  const start = await new Promise<Buffer | null>((resolve, reject) => {
    const look = (): void => {
      const bytes: Buffer | null = body.read(SNIFFED_BYTES);
      if (!bytes) return;
      body.off('readable', look).unshift(bytes);
      resolve(bytes);
    };
    body
      .on('readable', look)
      .on('error', reject)
      .once('end', () => resolve(null));
  });
  const format = start && !encoding && binaryFormat(start);
  return format && SHOWN_BY_BROWSERS.includes(format) ? `image/${format}` : undefined;
}
