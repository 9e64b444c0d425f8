import type { Config } from '../config.ts';
import { hasCode, ThumbwellError } from '../errors.ts';
import type { SignedJob } from '../job/signature.ts';
import type { OwnUid } from '../job/uid.ts';
import type { Found, IndexEntry } from '../lookup/entry.ts';
import { localFollower } from '../lookup/invalidations.ts';
import type { Lookup } from '../lookup/lookup.ts';
import type { Absence } from '../lookup/two-tier-index.ts';
import type { Store } from '../storage/store.ts';
import { ignore } from '../support/time.ts';
import { HotFiles } from './hot-files.ts';
import type { Maker } from './maker.ts';
import type { Thumbnail } from './thumbnail.ts';

interface Parts {
  config: Config;
  lookup: Lookup;
  store: Store;
  maker: Maker;
}

/** Finds results by job or by uid. Nothing here waits in the render queue unless a file has to be made. */
export class Thumbnails {
  /** Told of each entry that is used for a known source. It must return at once. */
  onUse: (source: string, entry: IndexEntry) => void = ignore;
  readonly #parts: Parts;
  readonly #hot: HotFiles;

  constructor(parts: Parts) {
    this.#parts = parts;
    this.#hot = new HotFiles(parts.config.limits.memoryBytes, async (signature) => {
      const found = await parts.lookup.index.read(signature).catch(ignore); // Postgres's pool reports it
      return found && this.#fromStore(found);
    });
    parts.lookup.invalidations.follow(localFollower(this.#hot));
  }

  /** One batch, which touches neither a source nor the store. */
  async locate(jobs: SignedJob[], absence?: Absence): Promise<ReadonlyMap<string, Found>> {
    const answers = await this.#parts.lookup.index.readMany(
      jobs.map(({ signature }) => signature),
      absence,
    );
    for (const { job, signature } of jobs) {
      const found = answers.get(signature);
      if (found) this.onUse(job.source, found.entry);
    }
    return answers;
  }

  /** Undefined if it has to be made: there is no entry, its file is bad, or a tier is away. */
  async find(wanted: SignedJob): Promise<Thumbnail | undefined> {
    const found = (await this.locate([wanted]).catch(undefinedIfAway))?.get(wanted.signature);
    return found && this.#read(found);
  }

  /** At once, for a file in heavy demand. */
  hotFile(uid: string, { signature }: OwnUid): Buffer | undefined {
    const hot = this.#hot.get(signature, uid);
    if (hot) this.#parts.lookup.usage.note(hot.entry);
    return hot?.bytes;
  }

  /** The bytes behind one of our stored URLs, or else the result that has taken its place. */
  async file(uid: string, { signature }: OwnUid, signal: () => AbortSignal): Promise<Buffer | Thumbnail> {
    const { lookup, maker } = this.#parts;
    try {
      const found = await lookup.index.read(signature);
      const current = found?.entry.uid === uid ? await this.#read(found) : undefined;
      if (current) return current.bytes;

      // Asked twice over, since a rebuild moves the row from one table to the other and back.
      const { entries, retired } = lookup;
      const row = (await entries.rowByUid(uid)) ?? (await retired.find(uid)) ?? (await entries.rowByUid(uid));
      if (!row?.job) throw new ThumbwellError('not_found', 'There is no such stored file');
      const kept = await this.#storedBytes(uid);
      if (kept) return kept;

      const rebuilt = (await this.find({ job: row.job, signature })) ?? (await maker.make(row.job, signal()));
      return rebuilt.entry.uid === uid ? rebuilt.bytes : rebuilt;
    } catch (error) {
      // A purge deletes the file too, so while Postgres is away the store is the next best witness.
      const bytes = hasCode(error, 'database_unavailable') && (await this.#storedBytes(uid));
      if (bytes) return bytes;
      throw error;
    }
  }

  async #read(found: Found): Promise<Thumbnail | undefined> {
    const { entry, tier } = found;
    const bytes = this.#hot.get(entry.signature, entry.uid)?.bytes;
    if (bytes) return { entry, bytes, from: tier };
    const thumbnail = await this.#fromStore(found);
    if (thumbnail) this.#hot.noteRead(thumbnail);
    return thumbnail;
  }

  async #fromStore({ entry, tier }: Found): Promise<Thumbnail | undefined> {
    const bytes = await this.#storedBytes(entry.uid);
    return bytes && { entry, bytes, from: tier };
  }

  /** The store reports its own failures. */
  async #storedBytes(uid: string): Promise<Buffer | undefined> {
    const bytes = await this.#parts.store.read(uid).catch(ignore);
    return typeof bytes === 'string' ? undefined : bytes;
  }
}

function undefinedIfAway(error: unknown): undefined {
  if (hasCode(error, 'database_unavailable')) return undefined;
  throw error;
}
