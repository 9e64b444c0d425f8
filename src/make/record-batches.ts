import { factsIn } from '../lookup/entry.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { NewEntry } from '../lookup/postgres/record-statement.ts';
import type { Result } from '../results/result.ts';
import { contentIn } from '../sources/version.ts';
import { batched } from '../support/batch.ts';
import type { Faults } from '../support/faults.ts';
import { ignore } from '../support/time.ts';
import type { Flights } from './flights.ts';

/** How long a finished result waits for others that are being rendered, and how many are worth waiting for. */
const LINGER_MS = 40;
const ENOUGH = 3;
/** With fewer still to come, the cores are not busy, and a wait would only add to the visitor's. */
const BUSY = 2;

interface Needs {
  writer: Pick<IndexWriter, 'record' | 'addFacts'>;
  flights: Pick<Flights<Result>, 'active'>;
  faults: Faults;
}

/**
 * Records the results of concurrent renders together, in one statement and two trips to Memcached. A render that is
 * alone waits for nothing.
 */
export class RecordBatches {
  readonly #needs: Needs;
  readonly #add = batched(
    (close) => this.#linger(close),
    (records: NewEntry[]) => this.#write(records),
  );
  /** The signatures in the batch that is open. */
  readonly #open = new Set<string>();
  #close: () => void = ignore;
  /** Results that are waiting in a batch, or being written. */
  #inHand = 0;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  /** False if the lease has lost its claim, or another entry stands. */
  async record(record: NewEntry): Promise<boolean> {
    const { signature } = record.entry;
    // After a purge, two renders of one job can end together, and the answer must tell them apart.
    if (this.#open.has(signature)) this.#close();
    const inserted = this.#add([record]);
    this.#open.add(signature);
    this.#inHand += 1;
    const stillToCome = this.#needs.flights.active - this.#inHand;
    if (this.#open.size >= ENOUGH || stillToCome < BUSY) this.#close();
    return (await inserted.finally(() => (this.#inHand -= 1))).includes(signature);
  }

  #linger(close: () => void): void {
    this.#close = () => {
      clearTimeout(timer);
      this.#open.clear();
      close();
    };
    const timer = setTimeout(this.#close, LINGER_MS);
  }

  async #write(records: NewEntry[]): Promise<string[]> {
    const { writer, faults } = this.#needs;
    const { inserted, lackingFacts } = await writer.record(records);
    // Entries from an earlier release lack their source's size. This happens once a source, while its facts are at hand.
    for (const source of lackingFacts) {
      const entry = records.find((record) => record.entry.source === source)?.entry;
      const facts = entry && factsIn(entry);
      if (!facts || !entry.sourceVersion) continue;
      await faults.survive('upkeep', writer.addFacts(source, contentIn(entry.sourceVersion), facts), {
        place: 'backfill',
      });
    }
    return inserted;
  }
}
