import { type NextFunction, type Request, type Response, Router } from 'express';
import { hasCode, ThumbwellError } from '../errors.ts';
import { faultInPath } from '../job/source.ts';
import { decodePath } from '../job/urls.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { findForeignFile } from '../thumbnails/foreign-files.ts';
import { tierStates } from '../upkeep/status.ts';
import { apiRouter } from './api.ts';
import { ImageRoutes, READ_METHODS } from './images.ts';
import { mediaRoute } from './media.ts';
import { allowOnly, sendProblem } from './problem.ts';
import { sendFile } from './send-file.ts';

/** All our routes. Other requests go on to the site's. */
export function createRouter(engine: Engine): Router {
  const { basePath, adminToken } = engine.config;
  const images = new ImageRoutes(engine);
  const router = Router().use((req, res, next) => {
    if (req.baseUrl)
      engine.warnOnce(
        { mountedAt: req.baseUrl },
        'Our URLs will miss the router: mount it at the root, and set basePath',
      );
    images.handle(req, res, next);
  });

  router.use(`${basePath}/files`, async (req, res) => {
    allowOnly(READ_METHODS, req, res);
    const uid = decodePath(req.path.slice(1));
    const row = faultInPath(uid) ? undefined : await engine.lookup.entries.rowByUid(uid);
    const file = row && (await findForeignFile(engine, row));
    if (!file) throw new ThumbwellError('not_found', 'There is no such stored file');
    await sendFile(req, res, file);
  });

  router.get(`${basePath}/healthz`, (_req, res) => {
    res.set('Cache-Control', 'no-store').json({ status: 'alive' });
  });

  // Any tier can be served around, and its fault is the whole fleet's: taking nodes out would only break more.
  router.get(`${basePath}/readyz`, (_req, res) => {
    const tiers = tierStates(engine);
    const faults = engine.faults.active;
    const isWhole = faults.length === 0 && Object.values(tiers).every((state) => state === 'up');
    const status = engine.isClosing ? 'closing' : isWhole ? 'ready' : 'degraded';
    res
      .status(engine.isClosing ? 503 : 200)
      .set('Cache-Control', 'no-store')
      .json({ status, tiers, faults });
  });

  if (adminToken) router.use(basePath || '/', apiRouter(engine, adminToken));
  if (engine.mediaUrls) router.use(mediaRoute(engine, engine.mediaUrls, images));
  return router.use(problemHandler(engine));
}

export function problemHandler(
  engine: Engine,
): (error: unknown, req: Request, res: Response, next: NextFunction) => void {
  return (error, req, res, _next) => {
    // What is left of a refused body is thrown away, so that the client gets to read the answer.
    if (hasCode(error, 'body_too_large')) req.resume();
    const known =
      error instanceof URIError
        ? new ThumbwellError('bad_parameter', 'The path is not valid percent-encoded UTF-8')
        : error;
    sendProblem(engine, req, res, known);
  };
}
