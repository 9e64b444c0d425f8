import { LRUCache } from 'lru-cache';
import type { Job } from './job.ts';
import type { JobRequest, Jobs } from './jobs.ts';
import { type SignedJob, withSignature } from './signature.ts';
import type { Urls } from './urls.ts';

const MAX_URLS = 20_000;
const MAX_CHARACTERS = 4e6;

export interface KnownUrl {
  request: JobRequest;
  isAuto: boolean;
  /** `negotiated` stands in for `format=auto`. */
  jobFor(negotiated?: Job['format']): SignedJob;
}

/** Job URLs that have passed their check, so that one that comes again costs no parsing and no hashing. */
export class KnownUrls {
  readonly #urls: Urls;
  readonly #jobs: Jobs;
  readonly #known = new LRUCache<string, KnownUrl>({
    max: MAX_URLS,
    maxSize: MAX_CHARACTERS,
    sizeCalculation: (_known, tail) => tail.length + 1,
  });

  constructor(urls: Urls, jobs: Jobs) {
    this.#urls = urls;
    this.#jobs = jobs;
  }

  /** Takes what follows `/img/`. Throws unless it is authorised. */
  verify(tail: string): KnownUrl {
    let known = this.#known.get(tail);
    if (!known) {
      known = this.#learn(this.#urls.verify(tail));
      this.#known.set(tail, known);
    }
    return known;
  }

  #learn(request: JobRequest): KnownUrl {
    const resolved: Partial<Record<string, SignedJob>> = {};
    return {
      request,
      isAuto: this.#jobs.isAuto(request),
      jobFor: (negotiated) => (resolved[negotiated ?? ''] ??= withSignature(this.#jobs.resolve(request, negotiated))),
    };
  }
}
