import { unescape as percentDecode } from 'node:querystring';
import { z } from 'zod';
import { comparable, isHidden, whyBadPath } from './source.ts';
import { endsInOwnUid } from './uid.ts';
import { splitQuery } from './urls.ts';

export const prefixOption = z
  .string()
  .regex(/^\/(?!\/)[^?#]*$/, 'must be a path such as /images/')
  .transform((prefix) => prefix.replace(/\/?$/, '/'));
export const excludeOption = z.array(z.string().min(1), 'must be an array of paths').default([]);

/** Reads the paths under which a site serves its own images. */
export class Prefix {
  readonly #prefix: string;
  readonly excludes: (source: string) => boolean;

  constructor(prefix: string, exclude: string[]) {
    this.#prefix = percentDecode(prefix);
    this.excludes = this.matcher(exclude);
  }

  /**
   * Each of `paths` is a subpath or a pattern, with or without the prefix. `*` stands for part of one name, and `**` for
   * any number of folders. A pattern with no slash is for a name at any depth.
   */
  matcher(paths: string[]): (source: string) => boolean {
    const patterns = paths.map((path) => {
      const decoded = percentDecode(path);
      const subpath = decoded.startsWith(this.#prefix) ? decoded.slice(this.#prefix.length) : decoded;
      const names = namesIn(subpath.replace(/^\.?\/|\/$/g, ''));
      return path.includes('*') && !path.includes('/') ? ['**', ...names] : names;
    });
    return (source) => patterns.length > 0 && patterns.some((pattern) => startsWith(namesIn(source), pattern));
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
    if (whyBadPath(source) || isHidden(source) || endsInOwnUid(source) || /[\\\uFFFD]/.test(source)) return undefined;
    return this.excludes(source) ? undefined : source;
  }
}

function namesIn(path: string): string[] {
  return comparable(path).split('/').slice(0, -1);
}

/** No regular expression is built, since a visitor chooses the path and could make one backtrack. */
function startsWith(names: string[], pattern: string[]): boolean {
  let offsets = [0];
  for (const part of pattern) {
    const [first] = offsets;
    if (first === undefined) return false;
    offsets =
      part === '**'
        ? [...names.keys()].slice(first)
        : offsets.filter((at) => fits(names[at], part)).map((at) => at + 1);
  }
  return offsets.length > 0;
}

function fits(name: string | undefined, pattern: string): boolean {
  const [head = '', ...rest] = pattern.split('*');
  const tail = rest.pop();
  if (tail === undefined || !name?.startsWith(head)) return name === pattern;
  let at = head.length;
  for (const piece of rest) at = name.includes(piece, at) ? name.indexOf(piece, at) + piece.length : Infinity;
  return at <= name.length - tail.length && name.endsWith(tail);
}
