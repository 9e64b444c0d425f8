import type { IncomingMessage, ServerResponse } from 'node:http';
import { hasRasterName } from '../job/source.ts';
import { withHeaders } from './exchange.ts';
import type { InPlace } from './in-place.ts';
import { NodeRequest, send, withVary } from './node-adapter.ts';

/** `optimize()`: answers an image if it has something better, and else leaves it to the next handler. */
export function optimizeMiddleware(
  inPlace: InPlace,
): (req: IncomingMessage, res: ServerResponse, next: () => void) => void {
  return (req, res, next) => {
    const request = new NodeRequest(req, res);
    const source = inPlace.sourceOf(request);
    if (!source || !hasRasterName(source)) return next();

    res.setHeader('Vary', withVary(res, 'Accept'));
    void inPlace.decide(request, source).then((verdict) => {
      if (res.headersSent) return; // the site has given up on this request
      const guards = res.getHeader('Cache-Control')?.toString();
      if ('status' in verdict)
        return send(req, res, guards ? withHeaders(verdict, { 'Cache-Control': guards }) : verdict);
      verdict.make?.();
      if (verdict.cacheControl && !guards) res.setHeader('Cache-Control', verdict.cacheControl);
      next();
    });
  };
}
