import { Router } from 'express';
import type { Logger } from '../support/log.ts';
import type { Route } from './exchange.ts';
import { nodeHandler } from './node-adapter.ts';

export function expressRouter(route: Route, warnOnce: Logger['warn']): Router {
  const handle = nodeHandler(route);
  return Router().use((req, res, next) => {
    if (req.baseUrl)
      warnOnce({ mountedAt: req.baseUrl }, 'Our URLs will miss the router: mount it at the root, and set basePath');
    handle(req, res, next);
  });
}
