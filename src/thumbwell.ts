import type { IncomingMessage } from 'node:http';
import type { RequestHandler } from 'express';
import { pino } from 'pino';
import { checkPrivateIsSigned, parseConfig } from './config.ts';
import { noteAsLastSite } from './embedded/neighbours.ts';
import { noteServerSettings } from './embedded/server-settings.ts';
import { ThumbwellError } from './errors.ts';
import { firstOf } from './http/exchange.ts';
import { type AnyRouter, expressRouter, type MountPaths } from './http/express-adapter.ts';
import { fetchHandler } from './http/fetch-adapter.ts';
import { optimizeMiddleware } from './http/optimize-middleware.ts';
import type { OptimizeOptions } from './http/optimize-options.ts';
import { checkForeign } from './job/foreign.ts';
import type { ImageAttributes, ImageOptions } from './job/image.ts';
import type { ThumbnailOptions } from './job/parameters.ts';
import { requestFor, requestsFor } from './job/resolver.ts';
import { checkSelector, type Selector } from './job/selector.ts';
import { checkSignature, signatureOf } from './job/signature.ts';
import { type PublicEntry as Entry, publicEntry } from './lookup/entry.ts';
import type { ThumbwellOptions } from './options.ts';
import { rewriteMiddleware } from './rewrite/middleware.ts';
import type { RewriteOptions } from './rewrite/options.ts';
import { Monitor } from './support/monitor.ts';
import { alsoBeforeExit } from './support/shutdown.ts';
import { type Parts, wire } from './wiring.ts';

/** Lookups that are made in the same tick share one round trip, whichever of these methods makes them. */
export interface Thumbwell {
  /** The routes, under `basePath`. Mount it before your own. It is also a handler for `node:http`. */
  readonly router: AnyRouter;
  /** The same routes, for frameworks that speak `Request` and `Response`. */
  fetch(request: Request): Promise<Response>;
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
  /** What an `<img>` needs, from the index alone. It never waits for a render. */
  image(source: string, options?: ImageOptions): Promise<ImageAttributes>;
  /** These reject if Postgres is needed and down: a failure is never taken for "absent". */
  readonly index: {
    read(signature: string): Promise<Entry | undefined>;
    readMany(signatures: Iterable<string>): Promise<Map<string, Entry>>;
    /** Records a file that another program made. The first writer wins; gives the entry that stands. */
    write(signature: string, file: { uid: string }): Promise<Entry>;
  };
  /** Removes rows, keys and files, and gives the number of entries. */
  purge(selector: Selector): Promise<{ purged: number }>;
  /** Also happens by itself when the process has nothing else to do. */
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
  checkPrivateIsSigned(config);
  const monitor = new Monitor(config.logger ?? pino({ name: 'thumbwell', level: 'warn' }, process.stderr));
  const parts = await wire(config, monitor, 'site');
  await Promise.all([noteServerSettings(config), noteAsLastSite(config), parts.startUpkeep()]);
  parts.keepToBudget();
  return { ...parts, close: alsoBeforeExit(parts.close) };
}

/** @internal */
export function present({
  resolver,
  urls,
  index,
  writer,
  bestUrls,
  purger,
  images,
  routes,
  notFound,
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

  const mountPaths: MountPaths = new WeakMap();
  const site = {
    warnOnce: monitor.warnOnce,
    routerPathFor: (req: IncomingMessage): string => mountPaths.get(req) ?? '',
  };
  return {
    router: expressRouter(routes, notFound, mountPaths),
    fetch: fetchHandler(firstOf(routes, notFound)),
    optimize: (options = {}) => optimizeMiddleware(inPlaceFor(options)),
    rewrite: (options) => rewriteMiddleware(rewriterFor, site, options),
    jobUrl(source, options) {
      const request = requestFor(source, options);
      resolver.resolve(request, 'classic'); // a mistake shows in the template, not later as a broken image
      return urls.jobUrl(request);
    },
    signature: (source, options) => signatureOf(resolver.resolve(requestFor(source, options))),
    url: async (source, options) => (await bestUrls([requestFor(source, options)], orJobUrls)).join(),
    urls: async (wanted) => bestUrls(requestsFor(wanted), orJobUrls),
    image: (source, options) => images.describe(source, options, orJobUrls),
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
