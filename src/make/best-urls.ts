import type { JobRequest, JobResolver } from '../job/resolver.ts';
import { hashed } from '../job/signature.ts';
import type { Urls } from '../job/urls.ts';
import type { Locator } from './locator.ts';

interface Needs {
  resolver: JobResolver;
  urls: Urls;
  locator: Pick<Locator, 'locate'>;
}

/** If the lookup fails, `onFailure` gets the error, and every URL is a job URL. Without it, the call rejects. */
export type BestUrls = (requests: JobRequest[], onFailure?: (error: unknown) => undefined) => Promise<string[]>;

/** For each request, its stored URL if the result exists, and else its job URL. */
export function bestUrlsFrom({ resolver, urls, locator }: Needs): BestUrls {
  return async (requests, onFailure) => {
    const wanted = requests.map((request) => {
      const job = resolver.resolve(request, 'classic');
      return mayBeStored(request, resolver) ? hashed(job) : undefined;
    });
    const entries = await locator.locate(wanted.filter((job) => job !== undefined)).catch(onFailure);
    return requests.map((request, index) => {
      const entry = entries?.get(wanted[index]?.signature ?? '');
      return (entry && urls.storedUrlOf(entry)) ?? urls.jobUrl(request);
    });
  };
}

/** A stored URL would outlast `expires`, and has one format. */
export function mayBeStored(request: JobRequest, resolver: JobResolver): boolean {
  return request.parameters.expires === undefined && !resolver.isAuto(request);
}
