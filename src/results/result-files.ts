import { digestIn, digestOf, isInternal, parseUid } from '../job/uid.ts';
import type { Entry } from '../lookup/entry.ts';
import { IMMUTABLE, type Storage } from '../storage/storage.ts';
import type { Faults } from '../support/faults.ts';
import type { Metrics } from '../support/metrics.ts';
import { ignore } from '../support/time.ts';
import { ReadThread } from './read-thread.ts';
import type { Result } from './result.ts';

type Call = 'read' | 'write' | 'delete';

/** The files of our own results, in the store. Each is checked when it is read, and every failure is reported here. */
export class ResultFiles {
  readonly storage: Storage;
  /** The folder that holds this namespace's files, with its slash. */
  readonly prefix: string;
  readonly #faults: Faults;
  readonly #metrics: Metrics;
  readonly #thread: ReadThread;
  /** Each kind of call fails or works by itself: a full disk still reads. */
  readonly #failing = new Set<Call>();

  constructor(storage: Storage, namespace: string, { faults, metrics }: { faults: Faults; metrics: Metrics }) {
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
    const { disk } = this.storage;
    const quick = size && disk && (await this.#thread.read(disk.pathOf(uid), size, digestIn(uid)));
    if (quick) {
      this.#noteSuccess('read');
      return { entry, bytes: quick, from, release: () => this.#thread.giveBack(quick) };
    }
    return this.sharedResultOf(entry);
  }

  /** The same for a result that several callers will get, so that none of them may release it. */
  async sharedResultOf(entry: Entry): Promise<Result | undefined> {
    const bytes = await this.read(entry.uid);
    return typeof bytes === 'string' ? undefined : { entry, bytes, from: entry.tier ?? 'postgres' };
  }

  async write(uid: string, bytes: Buffer): Promise<void> {
    const contentType = parseUid(uid)?.contentType ?? 'application/octet-stream';
    await this.#watch(
      'write',
      this.storage.write(uid, bytes, { contentType, cacheControl: isInternal(uid) ? 'private' : IMMUTABLE }),
    );
  }

  remove(uid: string): Promise<void> {
    return this.#watch('delete', this.storage.remove(uid));
  }

  close(): void {
    this.#thread.close();
    this.storage.close();
  }

  #noteSuccess(call: Call): void {
    if (this.#failing.delete(call)) this.#faults.clear('store', call);
  }

  async #watch<T>(call: Call, work: Promise<T>): Promise<T> {
    try {
      const result = await work;
      this.#noteSuccess(call);
      return result;
    } catch (error) {
      this.#metrics.tierFaults.inc({ tier: 'store' });
      this.#faults.report('store', error, { place: call });
      this.#failing.add(call);
      throw error;
    }
  }
}
