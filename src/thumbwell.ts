import type { RequestHandler, Router } from 'express';
import { pino } from 'pino';
import { parseConfig } from './config.ts';
import { noteAsLastSite } from './embedded/neighbours.ts';
import { noteServerSettings } from './embedded/server-settings.ts';
import { ThumbwellError } from './errors.ts';
import { createRouter } from './http/router.ts';
import { checkForeign } from './job/foreign.ts';
import { requestFor, requestsFor } from './job/jobs.ts';
import type { ThumbnailOptions } from './job/parameters.ts';
import { checkSelector, type Selector } from './job/selector.ts';
import { checkSignature, signatureOf } from './job/signature.ts';
import { type Entry, publicEntry } from './lookup/entry.ts';
import { openEngine } from './open-engine.ts';
import type { ThumbwellOptions } from './options.ts';
import { rewrite } from './rewrite/middleware.ts';
import type { RewriteOptions } from './rewrite/options.ts';
import { Monitor } from './support/monitor.ts';
import { bestUrls } from './thumbnails/best-urls.ts';
import type { Engine } from './thumbnails/engine.ts';
import { keepToBudget } from './upkeep/budget.ts';
import { purge } from './upkeep/purge.ts';
import { startUpkeep } from './upkeep/upkeep.ts';

/** Lookups that are made in the same tick share one round trip, whichever of these methods makes them. */
export interface Thumbwell {
  /** The routes, under `basePath`. Mount it at the root of the app. */
  readonly router: Router;
  /** The middleware that rewrites image URLs in pages. Mount it after `compression()`, and before your routes. */
  rewrite(options?: RewriteOptions): RequestHandler;
  /** A URL that makes the thumbnail if need be. `rewrite()` upgrades it to the stored URL. */
  jobUrl(source: string, options?: ThumbnailOptions): string;
  signature(source: string, options?: ThumbnailOptions): string;
  /** The stored URL if the thumbnail is made. The job URL if it is not, or if Postgres is needed and away. */
  url(source: string, options?: ThumbnailOptions): Promise<string>;
  urls(jobs: (ThumbnailOptions & { source: string })[]): Promise<string[]>;
  /** These reject if Postgres is needed and away: a failure is never taken for "absent". */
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
  const config = parseConfig(options ?? {});
  if (config.secret.length === 0 && !config.unsigned) {
    throw new ThumbwellError(
      'bad_setting',
      'Set secret (any long random text), or else unsigned: true to let anyone ask for any thumbnail',
    );
  }
  const monitor = new Monitor(config.logger ?? pino({ name: 'thumbwell', level: 'warn' }, process.stderr));
  const engine = await openEngine(config, monitor, 'site');
  await Promise.all([noteServerSettings(config), noteAsLastSite(config), startUpkeep(engine)]);
  keepToBudget(engine);
  return present(engine);
}

/** @internal */
export function present(engine: Engine): Thumbwell {
  const { jobs, urls, lookup } = engine;
  const orJobUrls = (error: unknown): Map<string, never> =>
    engine.faults.report('pages', error) ?? new Map<string, never>();

  async function readMany(given: Iterable<string>): Promise<Map<string, Entry>> {
    const signatures = Array.from(given, checkSignature);
    const answers = await lookup.index.readMany(signatures);
    const entries = new Map<string, Entry>();
    for (const signature of signatures) {
      const found = answers.get(signature);
      if (found) entries.set(signature, publicEntry(found.entry));
    }
    return entries;
  }

  return {
    router: createRouter(engine),
    rewrite: (options) => rewrite(engine, options),
    jobUrl(source, options) {
      const request = requestFor(source, options);
      jobs.resolve(request, 'classic'); // a mistake shows in the template, not later as a broken image
      return urls.jobUrl(request);
    },
    signature: (source, options) => signatureOf(jobs.resolve(requestFor(source, options))),
    url: async (source, options) => (await bestUrls(engine, [requestFor(source, options)], orJobUrls)).join(),
    urls: async (wanted) => bestUrls(engine, requestsFor(wanted), orJobUrls),
    index: {
      read: async (signature) => (await readMany([signature])).get(signature),
      readMany,
      write: async (signature, file) =>
        publicEntry((await lookup.recordForeign(checkForeign(signature, file?.uid))).entry),
    },
    purge: async (selector) => ({ purged: await purge(engine, checkSelector(selector)) }),
    close: () => engine.close(),
  };
}
