import type { RequestHandler, Router } from 'express';
import { pino } from 'pino';
import { parseConfig } from './config.ts';
import { noteAsLastSite } from './embedded/neighbours.ts';
import { noteServerSettings } from './embedded/server-settings.ts';
import { ThumbwellError } from './errors.ts';
import { expressRouter } from './http/express-adapter.ts';
import type { OptimizeOptions } from './http/in-place.ts';
import { optimizeMiddleware } from './http/optimize-middleware.ts';
import { checkForeign } from './job/foreign.ts';
import type { ThumbnailOptions } from './job/parameters.ts';
import { requestFor, requestsFor } from './job/resolver.ts';
import { checkSelector, type Selector } from './job/selector.ts';
import { checkSignature, signatureOf } from './job/signature.ts';
import { type PublicEntry as Entry, publicEntry } from './lookup/entry.ts';
import type { ThumbwellOptions } from './options.ts';
import { rewriteMiddleware } from './rewrite/middleware.ts';
import type { RewriteOptions } from './rewrite/options.ts';
import { Monitor } from './support/monitor.ts';
import { type Parts, wire } from './wiring.ts';

/** Lookups that are made in the same tick share one round trip, whichever of these methods makes them. */
export interface Thumbwell {
  /** The routes, under `basePath`. Mount it at the root of the app. */
  readonly router: Router;
  /** Answers the site's images at their own URLs, in fewer bytes. Mount it after your guards, just before `express.static`. */
  optimize(options?: OptimizeOptions): RequestHandler;
  /** The middleware that rewrites image URLs in pages. Mount it after `compression()`, and before your routes. */
  rewrite(options?: RewriteOptions): RequestHandler;
  /** A URL that makes the thumbnail if need be. `rewrite()` upgrades it to the stored URL. */
  jobUrl(source: string, options?: ThumbnailOptions): string;
  signature(source: string, options?: ThumbnailOptions): string;
  /** The stored URL if the thumbnail is made. The job URL if it is not, or if Postgres is needed and down. */
  url(source: string, options?: ThumbnailOptions): Promise<string>;
  urls(jobs: (ThumbnailOptions & { source: string })[]): Promise<string[]>;
  /** These reject if Postgres is needed and down: a failure is never taken for "absent". */
  readonly index: {
    read(signature: string): Promise<Entry | undefined>;
    readMany(signatures: Iterable<string>): Promise<Map<string, Entry>>;
    /** Records a file that another program made. The first writer wins; gives the entry that stands. */
    write(signature: string, file: { uid: string }): Promise<Entry>;
  };
  /** Removes rows, keys and files, and gives the number of entries. */
  purge(selector: Selector): Promise<{ purged: number }>;
  close(): Promise<void>;
}

export async function createThumbwell(options: ThumbwellOptions): Promise<Thumbwell> {
  return present(await startSite(options));
}

/** @internal */
export async function startSite(options: ThumbwellOptions): Promise<Parts> {
  const config = parseConfig(options ?? {});
  if (config.secret.length === 0 && !config.unsigned) {
    throw new ThumbwellError(
      'bad_setting',
      'Set secret (any long random text), or else unsigned: true to let anyone ask for any thumbnail',
    );
  }
  const monitor = new Monitor(config.logger ?? pino({ name: 'thumbwell', level: 'warn' }, process.stderr));
  const parts = await wire(config, monitor, 'site');
  await Promise.all([noteServerSettings(config), noteAsLastSite(config), parts.startUpkeep()]);
  parts.keepToBudget();
  return parts;
}

/** @internal */
export function present({
  resolver,
  urls,
  index,
  writer,
  bestUrls,
  purger,
  routes,
  rewriterFor,
  inPlaceFor,
  monitor,
  close,
}: Parts): Thumbwell {
  const orJobUrls = (error: unknown): undefined => monitor.faults.report('pages', error);

  async function readMany(given: Iterable<string>): Promise<Map<string, Entry>> {
    const entries: Map<string, Entry> = await index.readMany(Array.from(given, checkSignature));
    for (const [signature, entry] of entries) entries.set(signature, publicEntry(entry));
    return entries;
  }

  return {
    router: expressRouter(routes, monitor.warnOnce),
    optimize: (options = {}) => optimizeMiddleware(inPlaceFor(options)),
    rewrite: (options) => rewriteMiddleware(rewriterFor, monitor.warnOnce, options),
    jobUrl(source, options) {
      const request = requestFor(source, options);
      resolver.resolve(request, 'classic'); // a mistake shows in the template, not later as a broken image
      return urls.jobUrl(request);
    },
    signature: (source, options) => signatureOf(resolver.resolve(requestFor(source, options))),
    url: async (source, options) => (await bestUrls([requestFor(source, options)], orJobUrls)).join(),
    urls: async (wanted) => bestUrls(requestsFor(wanted), orJobUrls),
    index: {
      read: async (signature) => (await readMany([signature])).get(signature),
      readMany,
      write: async (signature, file) =>
        publicEntry((await writer.recordForeign(checkForeign(signature, file?.uid))).entry),
    },
    purge: async (selector) => ({ purged: await purger.purge(checkSelector(selector)) }),
    close,
  };
}
