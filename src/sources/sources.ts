import { isAbsolute } from 'node:path';
import { quote, ThumbwellError } from '../errors.ts';
import { isHidden, spellingsOf, withoutQuery } from '../job/source.ts';
import type { Content, Storage, StoredFile } from '../storage/storage.ts';
import { BufferPool } from '../support/buffer-pool.ts';
import type { Place, Places } from './places.ts';
import { Stalls } from './stalls.ts';
import { confirmed, validatorIn, versionOf } from './version.ts';

/** A source's bytes, as they were read. */
export interface SourceFile {
  bytes: Buffer;
  version: string;
  /** Its origin forbids shared caches to keep it, or to change it. */
  isUncacheable: boolean;
  /** Lets the memory be used for another source. Optional; but after it, nothing may read `bytes`. */
  release(): void;
}

/** Reads originals, wherever they lie. */
export class Sources {
  readonly places: Places;
  readonly stalls = new Stalls();
  readonly #buffers = new BufferPool();
  readonly #maxBytes: number;

  constructor(places: Places, maxBytes: number) {
    this.places = places;
    this.#maxBytes = maxBytes;
  }

  async read(source: string): Promise<SourceFile> {
    const content = await this.#fetch(source);
    if (typeof content !== 'object') throw sourceNotFound(source);
    const { bytes, isUncacheable = false } = content;
    return { bytes, isUncacheable, version: await versionOf(content), release: () => this.#buffers.giveBack(bytes) };
  }

  /** The source's version now, given an earlier one; undefined if it was deleted. Rejects if that cannot be told. */
  async recheck(source: string, version: string): Promise<string | undefined> {
    const content = await this.#fetch(source, validatorIn(version));
    if (content === 'unchanged') return confirmed(version);
    if (content) return versionOf(content);
    // A volume that is not mounted looks just like one whose files were all deleted.
    const place = this.places.require(source);
    if ('web' in place || (await holdsFiles(place.storage))) return undefined;
    throw new ThumbwellError('storage_failed', 'The source location is missing or empty');
  }

  /** A source in a folder or a bucket, to send as it is. */
  async find(source: string): Promise<StoredFile | undefined> {
    const place = this.places.require(source);
    if ('web' in place) return undefined;
    for (const key of spellingsOf(place.key)) {
      const info = await place.storage.stat(key);
      if (info) return { storage: place.storage, key, info };
    }
    return undefined;
  }

  async #fetch(source: string, validator?: string): Promise<Content | 'unchanged' | undefined> {
    const place = this.places.require(source);
    return this.stalls.watch(place.name, this.#fromPlace(place, source, validator));
  }

  async #fromPlace(place: Place, source: string, validator?: string): Promise<Content | 'unchanged' | undefined> {
    if ('web' in place) return place.web.read(place.url, this.#maxBytes, validator);
    if (validator && (await place.storage.disk?.isUnchanged(place.key, validator))) return 'unchanged';
    if (validator && (await this.find(source))?.info.validator === validator) return 'unchanged';
    for (const key of spellingsOf(place.key)) {
      const content = await place.storage.read(key, this.#maxBytes, (size) => this.#buffers.take(size));
      if (content) return content;
    }
    return undefined;
  }
}

export function sourceNotFound(source: string): ThumbwellError {
  const name = isAbsolute(source) ? 'at that path' : quote(withoutQuery(source));
  return new ThumbwellError('source_not_found', `There is no source ${name}`);
}

async function holdsFiles(storage: Storage): Promise<boolean> {
  for await (const key of storage.list('')) if (!isHidden(key)) return true;
  return false;
}
