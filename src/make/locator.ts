import { EventEmitter } from 'node:events';
import type { HashedJob } from '../job/signature.ts';
import type { Entry } from '../lookup/entry.ts';
import type { Absence, TwoTierIndex } from '../lookup/two-tier-index.ts';

/** Looks jobs up, and emits `use` for each entry that it finds, so that its source can be checked for changes. */
export class Locator extends EventEmitter<{ use: [source: string, entry: Entry] }> {
  readonly #index: Pick<TwoTierIndex, 'readMany'>;

  constructor(index: Pick<TwoTierIndex, 'readMany'>) {
    super();
    this.#index = index;
  }

  /** One batch, which touches neither a source nor the store. */
  async locate(jobs: HashedJob[], absence?: Absence): Promise<Map<string, Entry>> {
    const entries = await this.#index.readMany(
      jobs.map(({ signature }) => signature),
      absence,
    );
    for (const { job, signature } of jobs) {
      const entry = entries.get(signature);
      if (entry) this.emit('use', job.source, entry);
    }
    return entries;
  }
}

export function lookupTooSlow(): Error {
  return new Error('The lookup took longer than limits.pageMs');
}
