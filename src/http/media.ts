import type { RequestHandler } from 'express';
import type { MediaJob, MediaUrls } from '../dragonfly/media-urls.ts';
import { isUrl } from '../job/source.ts';
import { sourceNotFound } from '../storage/sources.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { findForeignFile, type StoredFile } from '../thumbnails/foreign-files.ts';
import { type ImageRoutes, READ_METHODS } from './images.ts';
import { allowOnly } from './problem.ts';
import { relayFile, sendFile } from './send-file.ts';

/** Dragonfly's URLs. Anything else under their path is left to the site. */
export function mediaRoute(engine: Engine, mediaUrls: MediaUrls, images: ImageRoutes): RequestHandler {
  return async (req, res, next) => {
    const media = mediaUrls.verify(req.url);
    if (!media) return next();
    allowOnly(READ_METHODS, req, res);

    const { source } = media.job;
    if (media.isOriginal && isUrl(source)) {
      if (!(await relayFile(req, res, engine.sources.web, source))) throw sourceNotFound(source);
    } else if (media.isOriginal) {
      const original = await findOriginal(engine, source);
      if (!original) throw sourceNotFound(source);
      await sendFile(req, res, original);
    } else {
      const imported = await engine.faults.survive('imports', findImported(engine, media), { source });
      if (!imported) return images.serveJob(req, res, media);
      await sendFile(req, res.set('Cache-Status', 'thumbwell; hit; detail=postgres'), imported);
    }
  };
}

async function findOriginal({ sources }: Engine, source: string): Promise<StoredFile | undefined> {
  const { storage, key } = sources.locate(source);
  const info = await storage.stat(key);
  return info && { storage, key, info };
}

/** What Dragonfly made for this job, if we have nothing of our own and its source is as it was at the import. */
async function findImported(
  engine: Engine,
  { job, signature, dragonflySignature }: MediaJob,
): Promise<StoredFile | undefined> {
  const { index, entries } = engine.lookup;
  if (isUrl(job.source) || (await index.read(signature))) return undefined;
  const row = await entries.row(dragonflySignature);
  if (!row?.imported) return undefined;

  const original = await findOriginal(engine, job.source);
  const isAsImported = original && original.info.changedAt <= row.createdAt;
  if (!isAsImported || (await engine.imports.wasPurgedSince(job.source, row.createdAt))) return undefined;
  return findForeignFile(engine, row);
}
