// A sub-app, or a proxy that strips a prefix, puts a path before ours that only the browser sees: the outer path.

/** Starts a `fallback` that the page wrote as a relative URL. It is redirected to as one, and so needs no outer path. */
export const WAS_RELATIVE = '/.';

/** A client can send this header too. So only a plain path counts, and it changes only the URLs that we write back. */
export function forwardedPrefix(header: string | undefined): string {
  return header && /^(\/[\w~-][\w.~-]*)+\/?$/.test(header) ? header.replace(/\/$/, '') : '';
}

/** One of our URLs as the browser must ask for it. `basePath` may already hold the outer path. */
export function outside(outer: string, url: string): string {
  return outer === '' || !url.startsWith('/') || url.startsWith(`${outer}/`) ? url : outer + url;
}

/** Undefined for a path that is not under the outer one. */
export function inside(outer: string, path: string): string | undefined {
  return outer !== '' && path.startsWith(`${outer}/`) ? path.slice(outer.length) : undefined;
}

/** `to` as a relative URL on the page at `from`. Both start with a slash. */
export function relativeUrl(from: string, to: string): string {
  return ('../'.repeat(from.split('/').length - 2) || './') + to.slice(1);
}
