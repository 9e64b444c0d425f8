import { unescape as percentDecode } from 'node:querystring';
import { z } from 'zod';
import { comparable, faultInPath, isHidden } from './source.ts';
import { splitQuery } from './urls.ts';

export const prefixOption = z
  .string()
  .regex(/^\/(?!\/)[^?#]*$/, 'must be a path such as /images/')
  .transform((prefix) => prefix.replace(/\/?$/, '/'));
export const excludeOption = z.array(z.string().min(1), 'must be an array of paths').default([]);

/** Reads the paths under which a site serves its own images. */
export class Prefix {
  readonly #prefix: string;
  readonly #excluded: string[];

  constructor(prefix: string, exclude: string[]) {
    this.#prefix = percentDecode(prefix);
    this.#excluded = exclude.map((path) => {
      const decoded = percentDecode(path);
      const subpath = decoded.startsWith(this.#prefix) ? decoded.slice(this.#prefix.length) : decoded;
      return comparable(subpath.replace(/^\/|\/$/g, ''));
    });
  }

  starts(url: string): boolean {
    return percentDecode(url).startsWith(this.#prefix);
  }

  /** Undefined for a path that is elsewhere or excluded, or that a web server would refuse. The query is ignored. */
  sourceAt(url: string): string | undefined {
    const [written] = splitQuery(url);
    const path = percentDecode(written);
    if (!path.startsWith(this.#prefix) || /%(?![0-9a-f]{2})|#/i.test(written)) return undefined;
    const source = path.slice(this.#prefix.length);
    if (faultInPath(source) || isHidden(source) || /[\\\uFFFD]/.test(source)) return undefined;
    return this.#excluded.some((excluded) => comparable(source).startsWith(excluded)) ? undefined : source;
  }
}
