import type { Purger } from '../admin/purger.ts';
import type { Status } from '../admin/status.ts';
import type { Limits } from '../config.ts';
import { ThumbwellError } from '../errors.ts';
import { checkForeign } from '../job/foreign.ts';
import { badParameter } from '../job/parameters.ts';
import { requestsFor } from '../job/resolver.ts';
import { checkSelector } from '../job/selector.ts';
import { checkSignature } from '../job/signature.ts';
import { canonicalSource } from '../job/source.ts';
import type { Urls } from '../job/urls.ts';
import type { BestUrls } from '../links/best-urls.ts';
import type { Images } from '../links/images.ts';
import { type Entry, publicEntry } from '../lookup/entry.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { TwoTierIndex } from '../lookup/two-tier-index.ts';
import type { Revalidator } from '../revalidate/revalidator.ts';
import type { Uploads } from '../sources/uploads.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Endpoints } from './admin-route.ts';
import { bytesOf, fileIn, readJson } from './body.ts';
import { type HttpRequest, json, text } from './exchange.ts';

interface ApiDeps {
  index: TwoTierIndex;
  writer: IndexWriter;
  urls: Urls;
  bestUrls: BestUrls;
  images: Images;
  uploads: Uploads;
  purger: Purger;
  revalidator: Revalidator;
  status: Status;
  monitor: Monitor;
  limits: Limits;
}

/** `/v1` and `/metrics`. */
export function apiEndpoints(deps: ApiDeps): Endpoints {
  const { index, writer, urls, bestUrls, images, uploads, purger, revalidator, status, monitor, limits } = deps;
  const fieldsOf = (request: HttpRequest, ...fields: string[]): Promise<Record<string, unknown>> =>
    readJson(request, fields, limits.jsonBytes);
  const listIn = async (request: HttpRequest, name: string, ...aliases: string[]): Promise<unknown[]> => {
    const [items] = Object.values(await fieldsOf(request, name, ...aliases));
    if (Array.isArray(items) && items.length <= limits.batch) return items;
    throw badParameter(`${name} must be an array of at most ${limits.batch} items (limits.batch)`);
  };
  const describe = (entry: Entry): object => ({
    ...publicEntry(entry),
    url: urls.published(urls.storedUrlOf(entry) ?? '') || null,
    tier: entry.tier ?? 'postgres',
  });

  return {
    '/v1/entries/:signature': {
      async GET(_request, signature) {
        const entry = await index.read(checkSignature(signature));
        if (!entry) throw new ThumbwellError('not_found', 'There is no entry with that signature');
        return json(describe(entry));
      },
      async PUT(request, signature) {
        const { uid } = await fieldsOf(request, 'uid');
        const { entry, isNew } = await writer.recordForeign(checkForeign(signature, uid));
        return json(describe(entry), isNew ? 201 : 200);
      },
      DELETE: async (_request, signature) =>
        json({ purged: await purger.purge({ signature: checkSignature(signature) }) }),
    },
    '/v1/lookup': {
      async POST(request) {
        const signatures = (await listIn(request, 'signatures')).map(checkSignature);
        const found = await index.readMany(signatures);
        const pairs = signatures.map((signature) => [signature, found.get(signature)] as const);
        return json({
          entries: Object.fromEntries(pairs.map(([signature, entry]) => [signature, entry ? describe(entry) : null])),
        });
      },
    },
    '/v1/urls': {
      POST: async (request) => json({ urls: await bestUrls.of(requestsFor(await listIn(request, 'jobs'))) }),
    },
    '/v1/images': {
      async POST(request) {
        const wanted = (await listIn(request, 'images', 'jobs')).map(Object);
        return json({
          images: await Promise.all(wanted.map(({ source, ...options }) => images.describe(source, options))),
        });
      },
    },
    '/v1/sources': {
      async POST(request) {
        uploads.checkSize(Number(request.header('content-length') ?? 0));
        return json(await uploads.accept(bytesOf(request), (body) => fileIn(request, body)), 201);
      },
    },
    '/v1/purge': {
      async POST(request) {
        const selector = checkSelector(await fieldsOf(request, 'source', 'prefix', 'signature', 'all'));
        return json({ purged: await purger.purge(selector) });
      },
    },
    '/v1/refresh': {
      async POST(request) {
        const { source } = await fieldsOf(request, 'source');
        return json({ replaced: await revalidator.refresh(canonicalSource(source)) });
      },
    },
    '/v1/stats': {
      GET: async () =>
        json({ ...(await status.stats()), tiers: status.readiness().tiers, counters: await monitor.totals() }),
    },
    '/metrics': {
      GET: async () => text('text/plain; charset=utf-8; version=0.0.4', await monitor.forPrometheus()),
    },
  };
}
