import { LRUCache } from 'lru-cache';
import type { FileInfo } from '../storage/storage.ts';
import { Semaphore } from '../support/semaphore.ts';
import type { Sources } from './sources.ts';
import { contentIn } from './version.ts';

const MAX_FILES = 100_000;
const READS_AT_ONCE = 4;

/** Says what a file in a folder holds now, at the cost of one `stat`. It is read only when that shows a change. */
export class LocalContents {
  readonly #sources: Pick<Sources, 'read'>;
  readonly #known = new LRUCache<string, { validator: string; content: Promise<string> }>({ max: MAX_FILES });
  readonly #reading = new Semaphore(READS_AT_ONCE);

  constructor(sources: Pick<Sources, 'read'>) {
    this.#sources = sources;
  }

  of(source: string, { validator }: FileInfo): Promise<string> {
    const known = this.#known.get(source);
    if (known?.validator === validator) return known.content;
    const content = this.#reading.run(async () => {
      const { version, release } = await this.#sources.read(source);
      release();
      return contentIn(version);
    });
    this.#known.set(source, { validator, content });
    content.catch(() => this.#known.delete(source));
    return content;
  }
}
