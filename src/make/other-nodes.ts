import { setTimeout as sleep } from 'node:timers/promises';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import type { Result } from '../results/result.ts';
import type { ResultFiles } from '../results/result-files.ts';
import type { Faults } from '../support/faults.ts';

const FIRST_POLL_MS = 15;
const LONGEST_POLL_MS = 250;

interface Needs {
  leases: Pick<Leases, 'isClaimed'>;
  entries: Pick<EntryTable, 'read'>;
  files: Pick<ResultFiles, 'sharedResultOf'>;
  faults: Faults;
}

/** Takes up results that another node makes. */
export class OtherNodes {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  /** Waits until the claim is free. Undefined if its holder gave up, or died. */
  async waitFor(signature: string, signal: AbortSignal): Promise<Result | undefined> {
    const { faults, leases } = this.#needs;
    for (let pauseMs = FIRST_POLL_MS; ; pauseMs = Math.min(pauseMs * 1.5, LONGEST_POLL_MS)) {
      await sleep(pauseMs);
      signal.throwIfAborted();
      const isClaimed = await faults.survive('leases', leases.isClaimed(signature));
      if (!isClaimed) return this.recorded(signature).catch((error: unknown) => faults.report('leases', error));
    }
  }

  /** Asks Postgres, since the cache may not have it yet. */
  async recorded(signature: string): Promise<Result | undefined> {
    const [entry] = await this.#needs.entries.read([signature]);
    return entry && this.#needs.files.sharedResultOf(entry);
  }
}
