import { IncomingMessage, type OutgoingHttpHeader, type OutgoingHttpHeaders, type ServerResponse } from 'node:http';
import type { Request, RequestHandler } from 'express';
import { ThumbwellError } from '../errors.ts';
import { forwardedPrefix } from '../job/outer-path.ts';
import type { Logger } from '../support/log.ts';
import { Document } from './document.ts';
import type { RewriteOptions } from './options.ts';
import { type Done, PageStream } from './page-stream.ts';
import type { Rewriter, RewriterFor } from './rewriter.ts';
import { hideConditionsWhile } from './validators.ts';

const HTML = /^\s*text\/html\s*(;|$)/i;
const WITHOUT_A_PAGE = [204, 205, 206, 304];

type Method = (...args: unknown[]) => unknown;
type Methods = Record<'writeHead' | 'write' | 'end' | 'flushHeaders', Method> & { flush?: Method };

interface Site {
  warnOnce: Logger['warn'];
  /** The path that the router is mounted at. */
  routerPathFor(req: IncomingMessage): string;
}

export function rewriteMiddleware(rewriterFor: RewriterFor, site: Site, options: RewriteOptions = {}): RequestHandler {
  if (options instanceof IncomingMessage)
    throw new ThumbwellError('bad_setting', 'rewrite must be called: app.use(thumbs.rewrite())');
  const rewriter = rewriterFor(options);
  return (req, res, next) => {
    intercept(req, res, rewriter, site);
    next();
  };
}

/** Takes over the response's methods. Whatever turns out not to be a page goes straight through to the old ones. */
function intercept(req: Request, res: ServerResponse, rewriter: Rewriter, { warnOnce, routerPathFor }: Site): void {
  const ifNoneMatch = req.headers['if-none-match'];
  const isPage = (): boolean => looksLikePage(res, rewriter.maxBytes);
  hideConditionsWhile(isPage, req, res);

  const methods = res as unknown as Methods;
  const { writeHead, write, end, flushHeaders, flush } = methods;
  let stream: PageStream | undefined;
  let isDecided = false;

  methods.writeHead = (...args) => {
    if (stream) return res;
    if (isDecided) return writeHead.apply(res, args);
    isDecided = true;
    applyHead(res, args);
    if (res.hasHeader('Content-Encoding') && HTML.test(String(res.getHeader('Content-Type')))) {
      warnOnce({}, 'A page was compressed before rewrite() could read it: mount compression() first');
    }
    if (!isPage()) return writeHead.call(res, res.statusCode);

    const downstream = {
      writeHead: writeHead.bind(res),
      write: write.bind(res) as () => boolean,
      end: end.bind(res),
      flush: flush?.bind(res),
    };
    stream = new PageStream(
      res,
      downstream,
      rewriter.startPage(documentOf(req, res, rewriter.hosts, routerPathFor(req))),
      ifNoneMatch,
    );
    return res;
  };

  /** As Node does, this goes through `res.writeHead`, so that later middleware still gets to add its headers. */
  const pageStream = (): PageStream | undefined => {
    if (!isDecided && isPage()) res.writeHead(res.statusCode);
    isDecided = true;
    return stream;
  };
  methods.write = (...args) => pageStream()?.write(...chunkAndCallback(args)) ?? write.apply(res, args);
  methods.end = (...args) => {
    if (!pageStream()) return end.apply(res, args);
    stream?.end(...chunkAndCallback(args));
    return res;
  };
  methods.flushHeaders = () => {
    pageStream()?.sendHead();
    flushHeaders.call(res);
  };
  if (flush) methods.flush = () => (stream ? stream.flush() : flush.call(res));
}

function looksLikePage(res: ServerResponse, maxBytes: number): boolean {
  const header = (name: string): string => String(res.getHeader(name) ?? '');
  return (
    HTML.test(header('Content-Type')) &&
    !WITHOUT_A_PAGE.includes(res.statusCode) &&
    /^(identity)?$/i.test(header('Content-Encoding')) &&
    !/\bno-transform\b/i.test(header('Cache-Control')) &&
    !/^attachment/i.test(header('Content-Disposition')) &&
    Number(header('Content-Length')) <= maxBytes
  );
}

/** Puts the arguments of `writeHead(status, [message], [headers])` on the response, where they can still be changed. */
function applyHead(res: ServerResponse, [status, ...rest]: unknown[]): void {
  res.statusCode = status as number;
  if (typeof rest[0] === 'string') res.statusMessage = rest[0];
  const headers = rest.find((arg) => typeof arg === 'object' && arg !== null) as
    | OutgoingHttpHeaders
    | unknown[]
    | undefined;
  if (!Array.isArray(headers)) {
    for (const [name, value] of Object.entries(headers ?? {})) res.setHeader(name, value as OutgoingHttpHeader);
    return;
  }
  // Pairs, or names and values in turn. A name may come more than once.
  const flat = (Array.isArray(headers[0]) ? headers.flat() : headers) as string[];
  for (let index = 0; index < flat.length; index += 2) res.removeHeader(flat[index] as string);
  for (let index = 0; index < flat.length; index += 2)
    res.appendHeader(flat[index] as string, flat[index + 1] as string);
}

/** Reads the arguments of `write` and `end`: `[chunk], [encoding], [callback]`. */
function chunkAndCallback(args: unknown[]): [Buffer, Done | undefined] {
  const [chunk, encoding] = args;
  const done = args.find((arg): arg is Done => typeof arg === 'function');
  if (typeof chunk === 'string')
    return [Buffer.from(chunk, typeof encoding === 'string' ? (encoding as BufferEncoding) : 'utf8'), done];
  return [chunk && typeof chunk !== 'function' ? Buffer.from(chunk as Uint8Array) : Buffer.alloc(0), done];
}

function documentOf(req: Request, res: ServerResponse, otherHosts: string[], routerPath: string): Document {
  // `req.hostname` is the proxy's word for it, where Express has been told to trust one.
  const claimed = URL.parse(`http://${String(req.headers['x-forwarded-host']).split(',')[0]}`);
  const hosts = [
    URL.parse(`http://${req.headers.host ?? ''}`),
    claimed?.hostname === req.hostname?.toLowerCase() ? claimed : null,
  ].flatMap((url) => url?.host ?? []);
  const [host = 'localhost'] = hosts;
  const prefix = forwardedPrefix(req.headers['x-forwarded-prefix']?.toString());
  // A client can send that header too, and must not get its own version of a page into a shared cache.
  if (prefix) res.appendHeader('Vary', 'X-Forwarded-Prefix');
  const url = URL.parse(`http://${host}${prefix}${req.originalUrl ?? req.url}`) ?? new URL(`http://${host}`);
  const document = new Document(
    url,
    [host, ...hosts, ...otherHosts],
    String(res.getHeader('Content-Type')),
    prefix + routerPath,
  );
  const links = String(res.getHeader('Link') ?? '').matchAll(/<([^>]*)>[^,]*\bpreload\b/g);
  document.notePreloads([...links].map(([, href = '']) => href));
  return document;
}
