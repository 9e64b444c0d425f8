import type { ModernFormat } from '../job/job.ts';
import { Prefix } from '../job/prefix.ts';
import { hasRasterName } from '../job/source.ts';
import { digestIn } from '../job/uid.ts';
import type { Optimizer, StandIn } from '../make/optimizer.ts';
import type { Monitor } from '../support/monitor.ts';
import { namedFormats } from './accept.ts';
import { type Answer, type Headers, type Incoming, READ_METHODS } from './exchange.ts';
import { CACHE_STATUS, imageAnswer } from './image-answers.ts';
import { type OptimizeOptions, parseOptimizeOptions } from './optimize-options.ts';

const LONGEST_MS = 365 * 86_400_000;
/** How long an original may be cached while its result is being made. */
const BRIEFLY_SECONDS = 5;
/** A client that sends one of these wants the file itself, and is left to whoever serves that. */
const ABOUT_THE_FILE = ['range', 'if-match', 'if-unmodified-since'];

interface Needs {
  optimizer: Pick<Optimizer, 'find'>;
  monitor: Pick<Monitor, 'faults' | 'metrics'>;
}

/** The original is to be sent. If there is no result yet, `make` queues its render. */
export interface PassOn {
  make?(): void;
  cacheControl?: string;
}

/** Answers images at their own URLs, under one set of options. */
export class InPlace {
  readonly cacheControl: string;
  readonly #needs: Needs;
  readonly #prefix: Prefix;
  readonly #formats: ModernFormat[];
  readonly #briefly: string;

  constructor(needs: Needs, options: OptimizeOptions) {
    const { prefix, exclude, formats, maxAge } = parseOptimizeOptions(options);
    const seconds = Math.floor(Math.min(maxAge, LONGEST_MS) / 1000);
    this.#needs = needs;
    this.#prefix = new Prefix(prefix, exclude);
    this.#formats = formats;
    this.cacheControl = `public, max-age=${seconds}`;
    this.#briefly = `public, max-age=${Math.min(seconds, BRIEFLY_SECONDS)}`;
  }

  /** Undefined if the request is none of our business. */
  sourceOf({ method, url }: Incoming): string | undefined {
    return READ_METHODS.includes(method) ? this.#prefix.sourceAt(url) : undefined;
  }

  covers(path: string): boolean {
    return hasRasterName(this.#prefix.sourceAt(path) ?? '');
  }

  /** Never fails. Whoever sends the answer or the original adds `Vary: Accept`. */
  async decide(request: Incoming, source: string): Promise<Answer | PassOn> {
    const { optimizer, monitor } = this.#needs;
    const formats = this.#formatsFor(request);
    if (formats.length === 0) return {};
    const standIn = await monitor.faults.survive('optimize', optimizer.find(source, formats), { source });
    if (!standIn) return { cacheControl: this.#briefly };
    if (standIn.state === 'no-source') return {};

    monitor.metrics.optimized.add(standIn.state === 'ready' ? 'hit' : standIn.state);
    if (standIn.state === 'ready') return this.#answer(request, standIn);
    if (standIn.state === 'pending') return { make: standIn.make, cacheControl: this.#briefly };
    monitor.metrics.unhelpedBytes.add(standIn.reason, standIn.sourceSize);
    return {};
  }

  /** None for a navigation, since somebody who opens a picture to save it expects the type that its name says. */
  #formatsFor(request: Incoming): ModernFormat[] {
    const accept = request.header('accept') ?? '';
    const isNavigation = request.header('sec-fetch-mode') === 'navigate' || accept.includes('text/html');
    if (isNavigation || ABOUT_THE_FILE.some((name) => request.header(name) !== undefined)) return [];
    const named = namedFormats(accept);
    return this.#formats.filter((format) => named.includes(format));
  }

  #answer(request: Incoming, { result, changedAt }: StandIn & { state: 'ready' }): Answer {
    const { entry, bytes, from } = result;
    const headers: Headers = { 'Cache-Control': this.cacheControl, 'Cache-Status': CACHE_STATUS[from] };
    if (changedAt) headers['Last-Modified'] = changedAt.toUTCString();
    const since = request.header('if-none-match') ? Number.NaN : Date.parse(request.header('if-modified-since') ?? '');
    if (changedAt && Math.floor(changedAt.getTime() / 1000) <= since / 1000) return { status: 304, headers };

    const contentType = entry.contentType ?? '';
    const answer = imageAnswer(request, result, { digest: digestIn(entry.uid), contentType }, headers);
    if (answer.body && request.method === 'GET')
      this.#needs.monitor.metrics.savedBytes.add(
        contentType.slice('image/'.length),
        (entry.sourceSize ?? 0) - bytes.length,
      );
    return answer;
  }
}
