import type { IncomingMessage, ServerResponse } from 'node:http';
import { Router } from 'express';
import type { Route } from './exchange.ts';
import { mountPathOf, type NodeHandler, nodeHandler } from './node-adapter.ts';

/** An Express router that is also a plain `node:http` handler. */
export type AnyRouter = Router & ((req: IncomingMessage, res: ServerResponse, next?: () => void) => void);

/** Where the site has mounted our router, which pages must know in order to point at it. */
export class Mounting {
  readonly #byRequest = new WeakMap<IncomingMessage, string>();
  #latest = '';

  note(req: IncomingMessage): void {
    this.#latest = mountPathOf(req);
    this.#byRequest.set(req, this.#latest);
  }

  /** A page's own request has usually just passed through the router. */
  pathFor(req: IncomingMessage): string {
    return this.#byRequest.get(req) ?? this.#latest;
  }
}

/** `notFound` answers what is not ours, if there is no `next` to pass it to. */
export function expressRouter(route: Route, notFound: Route, mounting: Mounting): AnyRouter {
  const [ours, refuse] = [nodeHandler(route), nodeHandler(notFound)];
  const router = Router();
  const others: NodeHandler = Reflect.get(router, 'handle').bind(router);
  // A router calls its `handle` for each request. Ours are answered before its layers, which cost a hit more than we do.
  const handle: NodeHandler = (req, res, next = (): void => refuse(req, res)) =>
    ours(req, res, () => {
      mounting.note(req);
      if (router.stack.length > 0) others(req, res, next);
      else next();
    });
  return Object.assign(router, { handle }) as Router as AnyRouter;
}
