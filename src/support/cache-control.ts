type HeaderValue = string | string[] | number | null | undefined;

/** Returns a response's header by its lower-case name, as `res.getHeader` does. */
export type HeaderReader = (name: string) => HeaderValue;

/** A `Cache-Control` header, or one of the same form. Directives keep their order, and unknown ones are kept. */
export class CacheControl {
  /** By lower-case name, each as it was written. */
  readonly #directives = new Map<string, string>();

  constructor(header: HeaderValue) {
    // A quoted value may hold commas, as in `private="a, b"`. People also leave a comma out, or write a semicolon.
    for (const [written, name = ''] of String(header ?? '').matchAll(/([^\s,;="]+)(?: ?= ?(?:"[^"]*"?|[^\s,;]*))?/g)) {
      if (!this.has(name.toLowerCase())) this.#directives.set(name.toLowerCase(), written);
    }
  }

  /** Whether it has any of these. */
  has(...names: string[]): boolean {
    return names.some((name) => this.#directives.has(name));
  }

  seconds(name: string): number | undefined {
    const digits = /=\s*"?(\d+)/.exec(this.#directives.get(name) ?? '')?.[1];
    return digits === undefined ? undefined : Number(digits);
  }

  setSeconds(name: string, seconds: number): this {
    this.#directives.set(name, `${name}=${seconds}`);
    return this;
  }

  delete(...names: string[]): this {
    for (const name of names) this.#directives.delete(name);
    return this;
  }

  toString(): string {
    return [...this.#directives.values()].join(', ');
  }
}

/** Whether a response may be meant for one visitor only. */
export function isPersonal(header: HeaderReader): boolean {
  return (
    new CacheControl(header('cache-control')).has('private') ||
    /cookie|authorization|\*/i.test(String(header('vary'))) ||
    Boolean(header('set-cookie'))
  );
}

/** The directive, if any, that forbids us to keep a changed copy of a response. */
export function banOnCopies(header: HeaderReader): string | undefined {
  const directives = new CacheControl(header('cache-control'));
  return ['no-store', 'no-transform'].find((name) => directives.has(name));
}

/** Of the site's own header and ours, the one that lets less be cached. A guard's must not be overwritten. */
export function stricter(theirs: string, ours: string): string {
  const rank = (header: string): number => {
    const directives = new CacheControl(header);
    return ['no-cache', 'private', 'no-store'].findLastIndex((name) => directives.has(name));
  };
  return rank(theirs) >= Math.max(0, rank(ours)) ? theirs : ours;
}
