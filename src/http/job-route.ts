import { ThumbwellError } from '../errors.ts';
import type { Privacy } from '../job/privacy.ts';
import type { HashedJob } from '../job/signature.ts';
import type { JobLink, UrlScheme } from '../job/url-schemes.ts';
import type { Urls } from '../job/urls.ts';
import { splitQuery } from '../job/urls.ts';
import { hasLostAnimation, isWorseThanSource } from '../lookup/entry.ts';
import type { FindOrMake } from '../make/find-or-make.ts';
import type { ForeignFiles } from '../results/foreign-files.ts';
import type { Result } from '../results/result.ts';
import { type Sources, sourceNotFound } from '../sources/sources.ts';
import { secondsSince } from '../support/metrics.ts';
import type { Monitor } from '../support/monitor.ts';
import type { QueryChecks } from '../upkeep/query-checks.ts';
import { namedFormats, negotiate } from './accept.ts';
import { type Answer, type Incoming, READ_METHODS, type Route, redirectToOriginal, withHeaders } from './exchange.ts';
import { fileAnswer, relayedAnswer } from './file-answers.ts';
import { CACHE_STATUS, restrict, resultAnswer } from './image-answers.ts';
import type { Problems } from './problem.ts';

interface Needs {
  schemes: UrlScheme;
  urls: Pick<Urls, 'storedUrlOf'>;
  findOrMake: FindOrMake;
  foreignFiles: Pick<ForeignFiles, 'importedFor'>;
  sources: Pick<Sources, 'find' | 'places'>;
  queryChecks: QueryChecks;
  privacy: Privacy;
  problems: Problems;
  monitor: Pick<Monitor, 'faults' | 'metrics'>;
}

/** Every URL that names a job: `/img`, and those of any other scheme. */
export function jobRoute({
  schemes,
  urls,
  findOrMake,
  foreignFiles,
  sources,
  queryChecks,
  privacy,
  problems,
  monitor,
}: Needs): Route {
  async function thumbnail(request: Incoming, link: JobLink): Promise<Answer> {
    const { source, isAuto, importedAs } = link;
    const wanted = link.jobFor(isAuto ? negotiate(request.header('accept') ?? '', source) : undefined);
    const imported =
      importedAs && (await monitor.faults.survive('imports', foreignFiles.importedFor(wanted, importedAs), { source }));
    if (imported) return withHeaders(await fileAnswer(request, imported), { 'Cache-Status': CACHE_STATUS.postgres });
    const result = await findOrMake.get(wanted, request);
    if (link.fallback) return inPage(request, wanted, link.fallback, result);
    const mayDoBetter = isAuto && wanted.job.format === 'avif' && isWorseThanSource(result.entry);
    return resultAnswer(request, mayDoBetter ? await betterAsWebp(request, link, result) : result, urls);
  }

  /** For a URL that `rewrite()` put in place of the site's own, at `original`. */
  async function inPage(request: Incoming, wanted: HashedJob, original: string, found: Result): Promise<Answer> {
    const wasStale = await queryChecks.checkOnce(found.entry, splitQuery(original)[1]);
    const result = wasStale ? await findOrMake.get(wanted, request) : found;
    return isWorseThanSource(result.entry)
      ? redirectToOriginal(request, original)
      : resultAnswer(request, result, urls);
  }

  /** AVIF cannot move, and is poor at graphics. */
  async function betterAsWebp(request: Incoming, link: JobLink, avif: Result): Promise<Result> {
    if (!namedFormats(request.header('accept') ?? '').includes('webp')) return avif;
    const webp = await findOrMake.get(link.jobFor('webp'), request);
    return hasLostAnimation(avif.entry) || webp.bytes.length < avif.bytes.length ? webp : avif;
  }

  async function original(request: Incoming, { source }: JobLink): Promise<Answer> {
    const place = sources.places.require(source);
    const answer =
      'web' in place
        ? await relayedAnswer(request, place.web, place.url)
        : await sources.find(source).then((file) => file && fileAnswer(request, file));
    if (!answer) throw sourceNotFound(source);
    return answer;
  }

  async function serve(request: Incoming, link: JobLink): Promise<Answer> {
    const start = performance.now();
    const isPrivate = privacy.covers(link.source);
    // A page signed this before the source became private. The site's own guard decides.
    if (isPrivate && link.fallback) return redirectToOriginal(request, link.fallback);
    if (link.expires !== undefined && link.expires * 1000 <= Date.now()) {
      const message = `This URL expired at ${new Date(link.expires * 1000).toISOString()} (its expires parameter)`;
      return problems.answer(request, new ThumbwellError('expired', message));
    }
    const answer = await (link.wantsOriginal ? original : thumbnail)(request, link).catch((error: unknown) =>
      problems.answer(request, error, link),
    );
    if (isPrivate || link.expires !== undefined) restrict(answer, isPrivate, link.expires);
    if (link.isAuto) answer.headers.Vary = 'Accept';
    monitor.metrics.requestSeconds.observe({ route: 'img' }, secondsSince(start));
    return answer;
  }

  return (request) => {
    try {
      const link = schemes.read(request.url);
      return link && (problems.unlessMethod(READ_METHODS, request) ?? serve(request, link));
    } catch (error) {
      return problems.unlessMethod(READ_METHODS, request) ?? problems.answer(request, error);
    }
  };
}
