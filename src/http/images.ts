import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { JobRequest } from '../job/jobs.ts';
import type { SignedJob } from '../job/signature.ts';
import { digestIn, type OwnUid, parseUid } from '../job/uid.ts';
import { splitQuery } from '../job/urls.ts';
import { IMMUTABLE } from '../storage/storage.ts';
import { isMatched } from '../support/etag.ts';
import { secondsSince } from '../support/metrics.ts';
import type { Engine } from '../thumbnails/engine.ts';
import type { Thumbnail } from '../thumbnails/thumbnail.ts';
import { negotiate } from './accept.ts';
import { allowOnly, redirect, sendProblem } from './problem.ts';

export const READ_METHODS = ['GET', 'HEAD'];
/** For URLs whose answer changes when their source does. */
export const MODEST = 'public, max-age=300';

const CACHE_STATUS: Record<Thumbnail['from'], string> = {
  memcached: 'thumbwell; hit; detail=memcached',
  memory: 'thumbwell; hit; detail=memory',
  postgres: 'thumbwell; hit; detail=postgres',
  stored: 'thumbwell; fwd=miss; stored',
  unrecorded: 'thumbwell; fwd=miss',
};

/** `/img`, and `/files` for our own results. A plain Node handler, so that a hit need not pass through Express. */
export class ImageRoutes {
  readonly #engine: Engine;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  readonly handle = (req: IncomingMessage, res: ServerResponse, next: () => void): void => {
    const { jobPrefix, filePrefix } = this.#engine.urls;
    const url = req.url ?? '';
    if (url.startsWith(jobPrefix)) {
      void this.#serveJobUrl(req, res, url.slice(jobPrefix.length));
      return;
    }
    const uid = url.startsWith(filePrefix) ? splitQuery(url)[0].slice(filePrefix.length).replace(/%2f/gi, '/') : '';
    const own = parseUid(uid);
    if (own) void this.#serveStoredUrl(req, res, uid, own);
    else next();
  };

  async serveJob(req: IncomingMessage, res: ServerResponse, wanted: SignedJob): Promise<void> {
    const { thumbnails, maker } = this.#engine;
    this.sendThumbnail(req, res, (await thumbnails.find(wanted)) ?? (await maker.make(wanted.job, whenGone(req, res))));
  }

  sendThumbnail(req: IncomingMessage, res: ServerResponse, { entry, bytes, from }: Thumbnail): void {
    const headers: OutgoingHttpHeaders = { 'Cache-Control': MODEST, 'Cache-Status': CACHE_STATUS[from] };
    // It has no stored URL, and may have been purged as it was made.
    if (from === 'unrecorded') headers['Cache-Control'] = 'public, max-age=5';
    else headers['Content-Location'] = this.#engine.urls.storedUrl(entry.uid);
    sendImage(req, res, bytes, digestIn(entry.uid), entry.contentType ?? '', headers);
  }

  async #serveJobUrl(req: IncomingMessage, res: ServerResponse, tail: string): Promise<void> {
    const start = performance.now();
    let asked: JobRequest | undefined;
    try {
      allowOnly(READ_METHODS, req, res);
      const { request, isAuto, jobFor } = this.#engine.knownUrls.verify(tail);
      asked = request;
      if (isAuto) res.appendHeader('Vary', 'Accept');
      await this.serveJob(req, res, jobFor(isAuto ? negotiate(req.headers.accept ?? '', request.source) : undefined));
    } catch (error) {
      sendProblem(this.#engine, req, res, error, asked);
    }
    this.#engine.metrics.requestSeconds.observe({ route: 'img' }, secondsSince(start));
  }

  async #serveStoredUrl(req: IncomingMessage, res: ServerResponse, uid: string, own: OwnUid): Promise<void> {
    const { thumbnails, urls, metrics } = this.#engine;
    const start = performance.now();
    try {
      allowOnly(READ_METHODS, req, res);
      const file = thumbnails.hotFile(uid, own) ?? (await thumbnails.file(uid, own, () => whenGone(req, res)));
      if (Buffer.isBuffer(file)) sendImage(req, res, file, own.digest, own.contentType, { 'Cache-Control': IMMUTABLE });
      // Other bytes than the uid names, and nowhere to send the client for them.
      else if (file.from === 'unrecorded') this.sendThumbnail(req, res, file);
      else redirect(res, urls.storedUrl(file.entry.uid));
    } catch (error) {
      sendProblem(this.#engine, req, res, error);
    }
    metrics.requestSeconds.observe({ route: 'files' }, secondsSince(start));
  }
}

function sendImage(
  req: IncomingMessage,
  res: ServerResponse,
  bytes: Buffer,
  digest: string,
  contentType: string,
  headers: OutgoingHttpHeaders,
): void {
  const etag = `"${digest}"`;
  headers.ETag = etag;
  headers['X-Content-Type-Options'] = 'nosniff';
  if (isMatched(req.headers['if-none-match'], etag)) {
    res.writeHead(304, headers).end();
    return;
  }
  headers['Content-Type'] = contentType;
  headers['Content-Length'] = bytes.length;
  res.writeHead(200, headers);
  res.end(req.method === 'HEAD' ? undefined : bytes);
}

/** Aborts if the client leaves before it has its answer. */
function whenGone(req: IncomingMessage, res: ServerResponse): AbortSignal {
  const gone = new AbortController();
  if (req.socket.destroyed) gone.abort();
  else res.once('close', () => res.writableFinished || gone.abort());
  return gone.signal;
}
