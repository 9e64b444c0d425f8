import type { IncomingMessage, ServerResponse } from 'node:http';
import { Router } from 'express';
import type { Route } from './exchange.ts';
import { mountPathOf, type NodeHandler, nodeHandler } from './node-adapter.ts';

/** An Express router that is also a plain `node:http` handler. */
export type AnyRouter = Router & ((req: IncomingMessage, res: ServerResponse, next?: () => void) => void);

/** For each request that has passed through our router, the path that the router is mounted at. Pages need it. */
export type MountPaths = WeakMap<IncomingMessage, string>;

/** `notFound` answers what is not ours, if there is no `next` to pass it to. */
export function expressRouter(route: Route, notFound: Route, mountPaths: MountPaths): AnyRouter {
  const [ours, refuse] = [nodeHandler(route), nodeHandler(notFound)];
  const router = Router();
  const others: NodeHandler = Reflect.get(router, 'handle').bind(router);
  // A router calls its `handle` for each request. Ours are answered before its layers, which cost a hit more than we do.
  const handle: NodeHandler = (req, res, next = (): void => refuse(req, res)) =>
    ours(req, res, () => {
      mountPaths.set(req, mountPathOf(req));
      if (router.stack.length > 0) others(req, res, next);
      else next();
    });
  return Object.assign(router, { handle }) as Router as AnyRouter;
}
