import { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import { isMatched } from '../support/etag.ts';
import type { Page } from './page.ts';
import { dropValidators, etagOf } from './validators.ts';

const HIGH_WATER_BYTES = 65_536;

export type Done = (error?: Error | null) => void;

/** The response's methods as they were before we replaced them: Node's own, or those of earlier middleware. */
export interface Downstream {
  writeHead(status: number): unknown;
  write(chunk: Buffer): boolean;
  end(chunk: Buffer, done?: Done): unknown;
  /** Added by `compression`. */
  flush?(): void;
}

/**
 * Carries a page from the site's writes to the client. What is written while a lookup is under way joins the next
 * piece. A page that is all there at once is sent whole, with a length and an ETag.
 */
export class PageStream {
  readonly #res: ServerResponse;
  readonly #downstream: Downstream;
  readonly #page: Page;
  readonly #ifNoneMatch: string | undefined;
  readonly #declaredBytes: number;
  readonly #queue: Buffer[] = [];
  #queuedBytes = 0;
  readonly #callbacks: Done[] = [];
  #isHeadSent = false;
  #isPumping = false;
  #owesDrain = false;
  #owesFlush = false;
  #resume: (() => void) | undefined;
  #ending: { done?: Done } | undefined;

  constructor(res: ServerResponse, downstream: Downstream, page: Page, ifNoneMatch: string | undefined) {
    this.#res = res;
    this.#downstream = downstream;
    this.#page = page;
    this.#ifNoneMatch = ifNoneMatch;
    this.#declaredBytes = Number(res.getHeader('Content-Length') ?? Number.NaN);
    dropValidators(res);

    res.on('drain', () => this.#resume?.()).on('close', () => this.#resume?.());
    // `compression` moves drain listeners to its own stream. Later ones are waiting for us, so they stay here.
    const emitter: EventEmitter = res;
    const { on } = emitter;
    emitter.on = (event, listener) => (event === 'drain' ? EventEmitter.prototype.on : on).call(res, event, listener);
    // To the site, the response must look as far along as it would be without us.
    Object.defineProperties(res, {
      headersSent: { get: () => true, configurable: true },
      writableEnded: { get: () => this.#ending !== undefined, configurable: true },
    });
  }

  write(chunk: Buffer, done?: Done): boolean {
    if (this.#ending || this.#res.destroyed) {
      if (done) process.nextTick(done, new Error('write after end'));
      return false;
    }
    this.#queue.push(chunk);
    this.#queuedBytes += chunk.length;
    if (done) this.#callbacks.push(done);
    this.#wake();
    this.#owesDrain ||= this.#queuedBytes >= HIGH_WATER_BYTES;
    return !this.#owesDrain;
  }

  end(chunk: Buffer, done?: Done): void {
    if (this.#ending) return;
    this.write(chunk);
    this.#ending = { done };
    this.#wake();
  }

  flush(): void {
    this.#owesFlush = true;
    this.#wake();
  }

  sendHead(): void {
    if (this.#isHeadSent) return;
    this.#isHeadSent = true;
    // Earlier middleware reads this to decide whether it still has anything to do.
    Reflect.deleteProperty(this.#res, 'headersSent');
    this.#downstream.writeHead(this.#res.statusCode);
  }

  #wake(): void {
    if (this.#isPumping) return;
    this.#isPumping = true;
    // The writes of one tick become one piece, and so one lookup.
    queueMicrotask(() => this.#pump().catch((error: Error) => this.#res.destroy(error)));
  }

  async #pump(): Promise<void> {
    const downstream = this.#downstream;
    while (this.#queue.length > 0 || this.#ending || this.#owesFlush) {
      const [ending, owesFlush, callbacks] = [this.#ending, this.#owesFlush, this.#callbacks.splice(0)];
      const writes = this.#queue.splice(0);
      const piece = Buffer.concat(writes);
      const isWhole = !this.#isHeadSent && ((ending && writes.length === 1) || piece.length === this.#declaredBytes);
      this.#queuedBytes = 0;
      this.#owesFlush = false;

      const output = await this.#page.rewrite(piece, isWhole || ending !== undefined);
      if (isWhole && piece.length > 0) this.#describeWhole(output);
      this.sendHead();

      const hasRoom = output.length === 0 || ending || downstream.write(output);
      if (owesFlush) downstream.flush?.();
      if (!hasRoom && !this.#res.destroyed) await new Promise<void>((resolve) => (this.#resume = resolve));
      for (const done of callbacks) done();
      if (ending) return void downstream.end(output, ending.done);
      if (this.#owesDrain && this.#queuedBytes < HIGH_WATER_BYTES) {
        this.#owesDrain = false;
        this.#res.emit('drain');
      }
    }
    this.#isPumping = false;
  }

  #describeWhole(body: Buffer): void {
    const res = this.#res;
    const isCacheable = res.statusCode === 200 && ['GET', 'HEAD'].includes(res.req.method ?? '');
    const etag = isCacheable ? etagOf(body) : undefined;
    if (etag) res.setHeader('ETag', etag);
    // Node leaves out the body of a 304 by itself.
    if (etag && isMatched(this.#ifNoneMatch, etag))
      Object.assign(res, { statusCode: 304, statusMessage: 'Not Modified' });
    else if (!res.hasHeader('Transfer-Encoding')) res.setHeader('Content-Length', body.length);
  }
}
