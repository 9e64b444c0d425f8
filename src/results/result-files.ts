import { stat } from 'node:fs/promises';
import { Readable } from 'node:stream';
import { ThumbwellError } from '../errors.ts';
import { digestIn, digestOf, isUnlisted, parseUid } from '../job/uid.ts';
import type { Entry } from '../lookup/entry.ts';
import { IMMUTABLE, PROBE_KEY, type Storage } from '../storage/storage.ts';
import type { Faults } from '../support/faults.ts';
import type { Metrics } from '../support/metrics.ts';
import type { Monitor } from '../support/monitor.ts';
import { Semaphore } from '../support/semaphore.ts';
import { ignore } from '../support/time.ts';
import { ReadThread } from './read-thread.ts';
import type { Result } from './result.ts';

/** A smaller result goes straight into the kernel's buffers, or nearly. */
export const LARGE_BYTES = 1e6;
const LARGE_READS = { atOnce: 16, bytes: 24e6 };

type StoreCall = 'read' | 'write' | 'delete';

/** The files of our own results, in the store. Each is checked when it is read, and every failure is reported here. */
export class ResultFiles {
  readonly storage: Storage;
  /** The folder that holds this namespace's files, with its slash. */
  readonly prefix: string;
  readonly #faults: Faults;
  readonly #metrics: Metrics;
  readonly #thread: ReadThread;
  readonly #largeReads = new Semaphore(LARGE_READS.atOnce, LARGE_READS.bytes);
  /** Each kind of call fails or works by itself: a full disk still reads. */
  readonly #failing = new Set<StoreCall>();

  constructor(storage: Storage, namespace: string, { faults, metrics, budgets }: Monitor) {
    budgets.watch('large_read_bytes', () => this.#largeReads.weightLevel);
    this.storage = storage;
    this.prefix = `${namespace}/`;
    this.#faults = faults;
    this.#metrics = metrics;
    this.#thread = new ReadThread(faults);
  }

  /** False from a failed call until the next of its kind that works. */
  get isUp(): boolean {
    return this.#failing.size === 0;
  }

  /** A uid holds the digest of its bytes, so damage always shows. */
  async read(uid: string): Promise<Buffer | 'missing' | 'damaged'> {
    const content = await this.#watch('read', this.storage.read(uid));
    if (!content) return 'missing';
    return digestOf(content.bytes) === parseUid(uid)?.digest ? content.bytes : 'damaged';
  }

  /** Undefined if the file is missing or damaged, or the store fails. */
  async readIfGood(uid: string): Promise<Buffer | undefined> {
    const bytes = await this.read(uid).catch(ignore);
    return typeof bytes === 'string' ? undefined : bytes;
  }

  /** Undefined if the file is missing or damaged. */
  async resultOf(entry: Entry): Promise<Result | undefined> {
    const { uid, size, tier: from = 'postgres' } = entry;
    if (size && size > LARGE_BYTES) {
      const large = await this.#largeReads.run(() => this.read(uid), undefined, size);
      return typeof large === 'string' ? undefined : this.streamable({ entry, bytes: large, from });
    }
    const { disk } = this.storage;
    const quick = size && disk && (await this.#thread.read(disk.pathOf(uid), size, digestIn(uid)));
    if (quick) this.#recordSuccess('read');
    const bytes = quick || (await this.read(uid));
    return typeof bytes === 'string' ? undefined : { entry, bytes, from };
  }

  /** For a result whose file has just been checked or written. */
  streamable(result: Result): Result {
    const { entry, bytes } = result;
    return bytes.length > LARGE_BYTES
      ? { ...result, asStream: () => Readable.from(this.#chunksOf(entry.uid, [bytes]), { objectMode: false }) }
      : result;
  }

  /** `spare` holds the bytes only until the file is open, in case it has just been removed. */
  async *#chunksOf(uid: string, spare: Buffer[]): AsyncGenerator<Buffer> {
    const file = await this.#watch('read', this.storage.stream(uid)).catch(ignore);
    if (file) spare.length = 0;
    yield* file ?? spare;
  }

  async write(uid: string, bytes: Buffer): Promise<void> {
    const contentType = parseUid(uid)?.contentType ?? 'application/octet-stream';
    await this.#watch(
      'write',
      this.storage.write(uid, bytes, { contentType, cacheControl: isUnlisted(uid) ? 'private' : IMMUTABLE }),
    );
  }

  remove(uid: string): Promise<void> {
    return this.#watch('delete', this.storage.remove(uid));
  }

  /** Rejects if the store fails. */
  async probe(): Promise<void> {
    await this.#watch('read', this.storage.stat(PROBE_KEY));
  }

  /** Rejects unless a file that was not found is really lost. A volume that is not mounted may still hold it. */
  async checkStoreIsPresent(): Promise<void> {
    await this.probe();
    const folder = this.storage.disk?.pathOf(this.prefix);
    if (folder && !(await stat(folder).catch(ignore)))
      throw new ThumbwellError('storage_failed', "The store's folder is missing");
  }

  close(): void {
    this.#thread.close();
  }

  #recordSuccess(call: StoreCall): void {
    if (this.#failing.delete(call)) this.#faults.clear('store', call);
  }

  async #watch<T>(call: StoreCall, work: Promise<T>): Promise<T> {
    try {
      const result = await work;
      this.#recordSuccess(call);
      return result;
    } catch (error) {
      this.#metrics.tierFaults.inc({ tier: 'store' });
      this.#faults.report('store', error, { which: call });
      this.#failing.add(call);
      throw error;
    }
  }
}
