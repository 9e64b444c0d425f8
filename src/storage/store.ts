import { explain } from '../errors.ts';
import { digestOf, parseUid } from '../job/uid.ts';
import type { Logger } from '../support/log.ts';
import type { Metrics } from '../support/metrics.ts';
import { IMMUTABLE, type Storage } from './storage.ts';

/** Our own results in their storage: checked when read, and watched for faults. */
export class Store {
  readonly storage: Storage;
  /** The folder that holds this namespace's files, with its slash. */
  readonly prefix: string;
  readonly #log: Logger;
  readonly #metrics: Metrics;
  #isFailing = false;

  constructor(storage: Storage, namespace: string, log: Logger, metrics: Metrics) {
    this.storage = storage;
    this.prefix = `${namespace}/`;
    this.#log = log;
    this.#metrics = metrics;
  }

  /** False from a failed call until the next write that works. */
  get isUp(): boolean {
    return !this.#isFailing;
  }

  /** A uid holds the digest of its bytes, so damage always shows. */
  async read(uid: string): Promise<Buffer | 'missing' | 'damaged'> {
    const content = await this.#watch(this.storage.read(uid));
    if (!content) return 'missing';
    return digestOf(content.bytes) === parseUid(uid)?.digest ? content.bytes : 'damaged';
  }

  async write(uid: string, bytes: Buffer): Promise<void> {
    const contentType = parseUid(uid)?.contentType ?? 'application/octet-stream';
    await this.#watch(this.storage.write(uid, bytes, { contentType, cacheControl: IMMUTABLE }));
    if (this.#isFailing) this.#log.info({}, 'The store works again');
    this.#isFailing = false;
  }

  remove(uids: string[]): Promise<void> {
    return this.#watch(this.storage.remove(uids));
  }

  async #watch<T>(call: Promise<T>): Promise<T> {
    try {
      return await call;
    } catch (error) {
      this.#metrics.faults.inc({ tier: 'store' });
      if (!this.#isFailing) this.#log.error({ reason: explain(error) }, 'The store is failing; results go unrecorded');
      this.#isFailing = true;
      throw error;
    }
  }
}
