import type { Limits } from '../config.ts';
import { hasCode } from '../errors.ts';
import type { Job, ModernFormat, Reason } from '../job/job.ts';
import type { Privacy } from '../job/privacy.ts';
import { hashed } from '../job/signature.ts';
import { isInternal } from '../job/uid.ts';
import type { HotFiles } from '../results/hot-files.ts';
import type { Result } from '../results/result.ts';
import type { LocalContents } from '../sources/local-contents.ts';
import type { Places } from '../sources/places.ts';
import type { FileInfo } from '../storage/storage.ts';
import { withDeadline } from '../support/time.ts';
import type { Backlog } from './backlog.ts';
import type { Locator } from './locator.ts';
import { lookupTooSlow } from './locator.ts';

interface Needs {
  places: Pick<Places, 'of'>;
  privacy: Privacy;
  contents: LocalContents;
  locator: Pick<Locator, 'locate'>;
  hotFiles: Pick<HotFiles, 'read'>;
  backlog: Pick<Backlog, 'add'>;
  limits: Pick<Limits, 'sourceBytes' | 'pageMs'>;
}

/** What there is to serve in place of a source. `changedAt` is known only of a local file. */
export type StandIn =
  | { state: 'ready'; result: Result; changedAt?: Date }
  | { state: 'declined'; reason: Reason; sourceSize: number }
  | { state: 'pending'; make(): void }
  | { state: 'no-source' };

/** Finds the result that stands in for a source at its own URL. It never waits for a render. */
export class Optimizer {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  async find(source: string, formats: ModernFormat[]): Promise<StandIn> {
    const { locator, hotFiles, backlog, limits } = this.#needs;
    const file = await this.#localFile(source);
    if (file === 'missing') return { state: 'no-source' };
    if (file && file.size > limits.sourceBytes)
      return { state: 'declined', reason: 'too_large', sourceSize: file.size };

    const wanted = hashed(await this.#jobFor(source, formats, file));
    const entry = (await withDeadline(locator.locate([wanted], 'likely'), limits.pageMs, lookupTooSlow)).get(
      wanted.signature,
    );
    if (entry?.declined) return { state: 'declined', reason: entry.declined, sourceSize: entry.sourceSize ?? 0 };
    // A node of an earlier release may have taken the job for an ordinary one.
    const result = entry && isInternal(entry.uid) ? await hotFiles.read(entry) : undefined;
    return result
      ? { state: 'ready', result, changedAt: file?.changedAt }
      : { state: 'pending', make: () => backlog.add(wanted) };
  }

  /** The jobs that today's browsers will ask for, so that they can be made beforehand. */
  async jobsFor(source: string, formats: ModernFormat[]): Promise<Job[]> {
    const file = await this.#localFile(source);
    if (this.#needs.privacy.covers(source)) return [];
    const isReadable = typeof file === 'object' && file.size <= this.#needs.limits.sourceBytes;
    const offers = formats.length > 1 ? [formats, formats.filter((format) => format === 'webp')] : [formats];
    return Promise.all(offers.map((offer) => this.#jobFor(source, offer, isReadable ? file : undefined)));
  }

  /**
   * The job of a local file names its content, so a file that is replaced has a new signature at once, and two nodes
   * with different copies each have their own result. Other sources are revalidated in the background, as usual.
   */
  async #jobFor(source: string, formats: ModernFormat[], file: FileInfo | undefined): Promise<Job> {
    return { source, steps: [], inPlace: { formats, content: file && (await this.#needs.contents.of(source, file)) } };
  }

  /** Undefined if the source is in a bucket or on the web. Only the exact name counts, as for a web server. */
  async #localFile(source: string): Promise<FileInfo | 'missing' | undefined> {
    const place = this.#needs.places.of(source);
    if (!place || this.#needs.privacy.covers(source)) return 'missing';
    if ('web' in place || !place.storage.disk) return undefined;
    const leavesFolder = (error: unknown): undefined => {
      if (!hasCode(error, 'bad_source')) throw error;
    };
    return (await place.storage.stat(place.key).catch(leavesFolder)) ?? 'missing';
  }
}
