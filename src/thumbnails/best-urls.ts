import type { JobRequest } from '../job/jobs.ts';
import { withSignature } from '../job/signature.ts';
import type { Found } from '../lookup/entry.ts';
import type { Engine } from './engine.ts';

/**
 * For each request, its stored URL if the result exists, and else its job URL. One batch. `format=auto` always gets
 * the job URL. `ifLookupFails` may supply the answers in place of an error.
 */
export async function bestUrls(
  { jobs, urls, thumbnails }: Engine,
  requests: JobRequest[],
  ifLookupFails?: (error: unknown) => Map<string, Found>,
): Promise<string[]> {
  const wanted = requests.map((request) => {
    const job = jobs.resolve(request, 'classic');
    return jobs.isAuto(request) ? undefined : withSignature(job);
  });
  const answers = await thumbnails.locate(wanted.filter((job) => job !== undefined)).catch(ifLookupFails);
  return requests.map((request, index) => {
    const found = answers.get(wanted[index]?.signature ?? '');
    return found ? urls.storedUrl(found.entry.uid) : urls.jobUrl(request);
  });
}
