import { basename, extname } from 'node:path/posix';
import { pipeline } from 'node:stream/promises';
import type { Request, Response } from 'express';
import { ThumbwellError } from '../errors.ts';
import type { ByteRange } from '../storage/storage.ts';
import type { Web } from '../storage/web.ts';
import type { StoredFile } from '../thumbnails/foreign-files.ts';
import { MODEST } from './images.ts';

const HARMLESS = /^(image\/(?!svg)|video\/|audio\/|text\/plain)/;

/** Streams a file that we did not make, whatever it holds, with ranges. */
export async function sendFile(req: Request, res: Response, { storage, key, info }: StoredFile): Promise<void> {
  const etag = `"${info.validator.replace(/[^\w-]/g, '')}"`;
  const range = rangeOf(req, info.size, etag);
  if (range === 'unsatisfiable') return void res.status(416).set('Content-Range', `bytes */${info.size}`).end();

  res.set('ETag', etag);
  const body = req.fresh || req.method === 'HEAD' ? null : await storage.stream(key, range);
  if (body === undefined) throw new ThumbwellError('not_found', 'The file has just been deleted');

  describe(res, basename(key));
  if (req.fresh) return void res.status(304).end();
  res.set({ 'Accept-Ranges': 'bytes', 'Content-Length': `${range ? range.end - range.start + 1 : info.size}` });
  if (info.encoding) res.set('Content-Encoding', info.encoding);
  if (range) res.status(206).set('Content-Range', `bytes ${range.start}-${range.end}/${info.size}`);
  await (body ? pipeline(body, res) : res.end());
}

/** The same for a file on an origin, which answers the range itself. False if the origin has no such file. */
export async function relayFile(req: Request, res: Response, web: Web, url: string): Promise<boolean> {
  const answer = await web.stream(url, req.get('If-Range') ? undefined : req.get('Range'));
  if (!answer) return false;
  const name = basename(new URL(url).pathname);
  describe(res.status(answer.statusCode), name, extname(name) ? undefined : answer.headers['content-type']);
  for (const header of ['Content-Length', 'Content-Range', 'Content-Encoding', 'Accept-Ranges']) {
    const value = answer.headers[header.toLowerCase()];
    if (value) res.setHeader(header, value);
  }
  await pipeline(answer.body, res);
  return true;
}

/** Whatever the file is, it must not run as a page of this site. */
function describe(res: Response, name: string, declaredType?: string | string[]): void {
  res.attachment(name);
  if (typeof declaredType === 'string') res.setHeader('Content-Type', declaredType);
  if (HARMLESS.test(res.get('Content-Type') ?? '')) {
    res.set('Content-Disposition', res.get('Content-Disposition')?.replace('attachment', 'inline'));
  }
  res.set({
    'Content-Security-Policy': "sandbox; default-src 'none'",
    'X-Content-Type-Options': 'nosniff',
    'Cache-Control': `${MODEST}, no-transform`,
  });
}

/** A server may answer any range with the whole file, which is what we do for several at once. */
function rangeOf(req: Request, size: number, etag: string): ByteRange | 'unsatisfiable' | undefined {
  if ((req.get('If-Range') ?? etag) !== etag) return undefined;
  const ranges = req.range(size, { combine: true });
  if (ranges === -1) return 'unsatisfiable';
  return typeof ranges === 'object' && ranges.type === 'bytes' && ranges.length === 1 ? ranges[0] : undefined;
}
