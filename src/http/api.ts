import { type Request, type Response, Router } from 'express';
import { ThumbwellError } from '../errors.ts';
import { checkForeign } from '../job/foreign.ts';
import { requestsFor } from '../job/jobs.ts';
import { badParameter } from '../job/parameters.ts';
import { checkSelector } from '../job/selector.ts';
import { checkSignature } from '../job/signature.ts';
import { splitQuery } from '../job/urls.ts';
import { type Found, publicEntry } from '../lookup/entry.ts';
import { bestUrls } from '../thumbnails/best-urls.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { Uploads } from '../thumbnails/uploads.ts';
import { purge } from '../upkeep/purge.ts';
import { readStats, tierStates } from '../upkeep/status.ts';
import { renderAdminPage } from './admin/page.ts';
import { requireAdminToken } from './admin-token.ts';
import { bodyOf, fileIn, readJson } from './body.ts';
import { allowOnly } from './problem.ts';

type Handler = (req: Request, res: Response) => Promise<unknown>;
type Routes = Record<string, Partial<Record<'GET' | 'PUT' | 'POST' | 'DELETE', Handler>>>;

/** The routes behind the admin token. */
export function apiRouter(engine: Engine, adminToken: string): Router {
  const router = Router();
  for (const [path, handlers] of Object.entries(apiRoutes(engine))) {
    const byMethod: Partial<Record<string, Handler>> = { ...handlers, ...(handlers.GET && { HEAD: handlers.GET }) };
    router.all(path, async (req, res) => {
      requireAdminToken(adminToken, req, res);
      allowOnly(Object.keys(byMethod), req, res);
      await byMethod[req.method]?.(req, res.set({ 'Cache-Control': 'no-store', 'X-Content-Type-Options': 'nosniff' }));
    });
  }
  return router;
}

export function apiRoutes(engine: Engine): Routes {
  const { lookup, urls, monitor } = engine;
  const { limits } = engine.config;
  const uploads = new Uploads(engine);
  const json = (req: Request, ...fields: string[]): Promise<Record<string, unknown>> =>
    readJson(req, fields, limits.jsonBytes);
  const describe = ({ entry, tier }: Found): object => ({
    ...publicEntry(entry),
    url: urls.storedUrl(entry.uid),
    tier,
  });
  const batch = (name: string, items: unknown): unknown[] => {
    if (Array.isArray(items) && items.length <= limits.batch) return items;
    throw badParameter(`${name} must be an array of at most ${limits.batch} items (limits.batch)`);
  };

  return {
    '/v1/entries/:signature': {
      async GET(req, res) {
        const found = await lookup.index.read(checkSignature(req.params.signature));
        if (!found) throw new ThumbwellError('not_found', 'There is no entry with that signature');
        res.json(describe(found));
      },
      async PUT(req, res) {
        const { uid } = await json(req, 'uid');
        const { entry, isNew } = await lookup.recordForeign(checkForeign(req.params.signature, uid));
        res.status(isNew ? 201 : 200).json(describe({ entry, tier: 'postgres' }));
      },
      async DELETE(req, res) {
        res.json({ purged: await purge(engine, { signature: checkSignature(req.params.signature) }) });
      },
    },
    '/v1/lookup': {
      async POST(req, res) {
        const signatures = batch('signatures', (await json(req, 'signatures')).signatures).map(checkSignature);
        const answers = await lookup.index.readMany(signatures);
        const pairs = signatures.map((signature) => [signature, answers.get(signature)] as const);
        res.json({
          entries: Object.fromEntries(pairs.map(([signature, found]) => [signature, found ? describe(found) : null])),
        });
      },
    },
    '/v1/urls': {
      async POST(req, res) {
        res.json({ urls: await bestUrls(engine, requestsFor(batch('jobs', (await json(req, 'jobs')).jobs))) });
      },
    },
    '/v1/sources': {
      async POST(req, res) {
        uploads.checkSize(Number(req.get('Content-Length') ?? 0));
        res.status(201).json(await uploads.accept(bodyOf(req), (body) => fileIn(req, body)));
      },
    },
    '/v1/purge': {
      async POST(req, res) {
        res.json({
          purged: await purge(engine, checkSelector(await json(req, 'source', 'prefix', 'signature', 'all'))),
        });
      },
    },
    '/v1/stats': {
      async GET(_req, res) {
        res.json({ ...(await readStats(engine)), tiers: tierStates(engine), counters: await monitor.totals() });
      },
    },
    '/metrics': {
      async GET(_req, res) {
        res.type('text/plain; version=0.0.4').send(await monitor.forPrometheus());
      },
    },
    '/admin': {
      async GET(req, res) {
        const page = await renderAdminPage(engine, new URLSearchParams(splitQuery(req.url)[1]).get('q') ?? '');
        res.set(
          'Content-Security-Policy',
          "default-src 'none'; img-src 'self'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'",
        );
        res.type('html').send(page.text);
      },
    },
  };
}
