import { isAbsolute, relative, resolve } from 'node:path';
import type { Config } from '../config.ts';
import { quote, ThumbwellError } from '../errors.ts';
import { isUrl, spellingsOf, withoutQuery } from '../job/source.ts';
import { Folder, isInside } from '../storage/folder.ts';
import { type Content, isHidden, type Storage, type StoredFile } from '../storage/storage.ts';
import type { Web } from '../storage/web.ts';
import { BufferPool } from '../support/buffer-pool.ts';
import { confirmed, validatorIn, versionOf } from './version.ts';

/** A source's bytes, as they were read. */
export interface SourceFile {
  bytes: Buffer;
  version: string;
  /** Lets the memory be used for another source. Optional; but after it, nothing may read `bytes`. */
  release(): void;
}

/** Finds originals: a URL on the web, a relative path in the source location, an absolute one in Dragonfly's paths. */
export class Sources {
  readonly #location: Storage | undefined;
  readonly #web: Web | undefined;
  readonly #buffers = new BufferPool();
  readonly #paths: string[];
  readonly #limits: Config['limits'];

  constructor(
    location: Storage | undefined,
    web: Web | undefined,
    { dragonflyPaths, limits }: Pick<Config, 'dragonflyPaths' | 'limits'>,
  ) {
    this.#location = location;
    this.#web = web;
    this.#paths = dragonflyPaths.map((path) => resolve(path));
    this.#limits = limits;
  }

  get isConfigured(): boolean {
    return this.#location !== undefined;
  }

  get location(): Storage {
    if (this.#location) return this.#location;
    throw new ThumbwellError('storage_failed', 'No source location is set (the source option, or THUMBWELL_SOURCE)');
  }

  get web(): Web {
    if (this.#web) return this.#web;
    throw new ThumbwellError('origin_not_allowed', 'No origins are allowed (see the origins setting)');
  }

  /** Whether this node's settings say where the source is. */
  canReach(source: string): boolean {
    if (isUrl(source)) return this.#web?.allows(source) ?? false;
    return isAbsolute(source) ? this.#paths.some((path) => isInside(path, source)) : this.isConfigured;
  }

  async read(source: string): Promise<SourceFile> {
    const content = await this.#fetch(source);
    if (typeof content !== 'object') throw sourceNotFound(source);
    const { bytes } = content;
    return { bytes, version: await versionOf(content), release: () => this.#buffers.giveBack(bytes) };
  }

  /** The source's version now, given an earlier one; undefined if it was deleted. Rejects if that cannot be told. */
  async recheck(source: string, version: string): Promise<string | undefined> {
    const content = await this.#fetch(source, validatorIn(version));
    if (content === 'unchanged') return confirmed(version);
    if (content) return versionOf(content);
    // A volume that is not mounted looks just like one whose files were all deleted.
    if (isUrl(source) || (await holdsFiles(this.locate(source).storage))) return undefined;
    throw new ThumbwellError('storage_failed', 'The source location is missing or empty');
  }

  /** For a source that is not a URL, to send as it is. */
  async find(source: string): Promise<StoredFile | undefined> {
    const { storage, key: asked } = this.locate(source);
    for (const key of spellingsOf(asked)) {
      const info = await storage.stat(key);
      if (info) return { storage, key, info };
    }
    return undefined;
  }

  /** Where a source that is not a URL lies. */
  locate(source: string): { storage: Storage; key: string } {
    if (!isAbsolute(source)) return { storage: this.location, key: source };
    const root = this.#paths.find((path) => isInside(path, source));
    if (!root) throw new ThumbwellError('origin_not_allowed', 'That file is not in a folder that dragonflyPaths lists');
    return { storage: new Folder(root, this.#limits.storageMs), key: relative(root, source) };
  }

  async close(): Promise<void> {
    this.#location?.close();
    await this.#web?.close();
  }

  async #fetch(source: string, validator?: string): Promise<Content | 'unchanged' | undefined> {
    if (isUrl(source)) return this.web.read(source, this.#limits.sourceBytes, validator);
    if (validator && (await this.find(source))?.info.validator === validator) return 'unchanged';
    const { storage, key: asked } = this.locate(source);
    for (const key of spellingsOf(asked)) {
      const content = await storage.read(key, this.#limits.sourceBytes, (size) => this.#buffers.take(size));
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
