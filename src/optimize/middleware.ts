import type { IncomingMessage, ServerResponse } from 'node:http';
import type { LRUCache } from 'lru-cache';
import { headerOf, isEncoded, onHead } from '../intercept/head.ts';
import { intercept, type Middleware } from '../intercept/intercept.ts';
import { CONDITIONS, hideWhile } from '../intercept/validators.ts';
import { hasRasterName } from '../job/source.ts';
import type { Locations } from '../sources/locations.ts';
import { hasLifetime, hasRasterType, isForOneVisitor, mayChange, varyOnAccept } from './headers.ts';
import { type FilterDeps, ImageFilter } from './image-filter.ts';
import { onPipedFile } from './piped-file.ts';
import type { Scope } from './scope.ts';

interface OptimizeMiddlewareDeps extends FilterDeps {
  locations: Locations;
  /** The digests of files that the site has sent, by their identity. */
  digests: LRUCache<string, string>;
}

/** `optimize()`: the site answers first. If its response is a picture that has a result, only the body is swapped. */
export function optimizeMiddleware(deps: OptimizeMiddlewareDeps, scope: Scope): Middleware {
  /** A personal picture that no source can hold is never changed. */
  const isOurs = (res: ServerResponse, source: string): boolean =>
    mayChange(res) && (!isForOneVisitor(res) || deps.locations.of(source) !== undefined);

  /** This visitor gets the original, but a cache must know that another might not. */
  function markVariants(res: ServerResponse, url: string): void {
    if (![200, 206, 304].includes(res.statusCode) || !(hasRasterType(res) || res.statusCode === 304)) return;
    const source = scope.sourceAt(url);
    if (source && (hasRasterType(res) || hasRasterName(source)) && !isEncoded(res) && isOurs(res, source))
      varyOnAccept(res);
  }

  function filterPicture(req: IncomingMessage, res: ServerResponse, source: string): void {
    const { digests } = deps;
    const isWanted = (): boolean => res.statusCode === 200 && !isEncoded(res) && isOurs(res, source);
    const ifNoneMatch = req.headers['if-none-match'];
    // Fastify tests the conditions before it sets the type.
    const looksWanted = (): boolean => (res.hasHeader('Content-Type') || hasRasterName(source)) && isWanted();
    const withheld = hideWhile(looksWanted, req, CONDITIONS);
    // A result with no lifetime keeps its original's date, which must not join the bytes of the two.
    if (/GMT$/.test(String(req.headers['if-range']))) hideWhile(() => isWanted() && !hasLifetime(res), req, ['range']);

    let filter: ImageFilter | undefined;
    let file: string | undefined;
    const onDigest = (content: string): unknown => file && digests.set(file, content);
    intercept(res, {
      wants: () => isWanted() || (res.statusCode === 200 && Object.keys(withheld).length > 0),
      filterFor(head, flow) {
        const encoding = scope.encodingFor(source, req.headers.accept, headerOf(res, 'Content-Type'));
        const request = { res, source, encoding, maxAge: scope.maxAge, ifNoneMatch, withheld, onDigest };
        // Asked again, since earlier middleware has added its headers by now.
        filter = new ImageFilter(deps, request, head, flow, !head.isEncoded && isOurs(res, source));
        return filter.filter.bind(filter);
      },
    });
    onPipedFile(res, async (identity) => {
      file = identity;
      const content = digests.get(identity);
      if (!content || !isWanted()) return false;
      // The head must be final before we give up the bytes that it describes.
      res.writeHead(res.statusCode);
      return filter?.decideByDigest(content) ?? false;
    });
  }

  return (req, res, next) => {
    const { method, url = '/' } = req;
    if (method !== 'GET' && method !== 'HEAD') return next();
    const source = scope.formatsFor(req.headers.accept).length > 0 ? scope.sourceAt(url) : undefined;
    onHead(res, (fix) => {
      if (!source || res.statusCode !== 200) markVariants(res, url);
      fix();
    });
    if (source) filterPicture(req, res, source);
    next();
  };
}
