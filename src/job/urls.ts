import { createHmac, hash, timingSafeEqual } from 'node:crypto';
import { quote, ThumbwellError } from '../errors.ts';
import { badParameter, readParameters } from './parameters.ts';
import type { JobRequest, JobResolver } from './resolver.ts';
import { canonicalSource, isUrl } from './source.ts';

const TOKEN_LENGTH = 22; // 132 bits of base64url
const TRACKING_PARAMETER = /^(utm_.*|fbclid|gclid)$/i;
const SAME_SITE_PATH = /^\/(?![/\\])[!-~]{0,2048}$/;

interface Settings {
  /** It has no trailing slash, so the root is the empty string. */
  basePath: string;
  publicUrl?: string;
  /** The first signs new URLs, and a token from any is accepted. With none, URLs need no token. */
  secret: string[];
}

/** Writes and reads job URLs and stored URLs. */
export class Urls {
  readonly jobPrefix: string;
  readonly filePrefix: string;
  readonly #settings: Settings;
  readonly #resolver: JobResolver;

  constructor(settings: Settings, resolver: JobResolver) {
    this.jobPrefix = `${settings.basePath}/img/`;
    this.filePrefix = `${settings.basePath}/files/`;
    this.#settings = settings;
    this.#resolver = resolver;
  }

  jobUrl(request: JobRequest): string {
    const [secret] = this.#settings.secret;
    const text = canonicalText(request);
    if (!secret) return this.jobPrefix + text;
    return `${this.jobPrefix}${text}${text.includes('?') ? '&' : '?'}s=${tokenFor(secret, text)}`;
  }

  storedUrl(uid: string): string {
    const { publicUrl } = this.#settings;
    return (publicUrl ? `${publicUrl}/` : this.filePrefix) + encodePath(uid);
  }

  /** Reads what follows `jobPrefix`, and refuses it unless it is authorised. */
  verify(tail: string): JobRequest {
    const { request, token } = parseJobUrl(tail);
    const secrets = this.#settings.secret;
    if (secrets.length === 0 || this.#resolver.isPublic(request)) return request;
    if (token === undefined) throw new ThumbwellError('bad_token', 'This URL needs a token in its s parameter');
    const text = canonicalText(request);
    if (secrets.some((secret) => isSameSecret(token, tokenFor(secret, text)))) return request;
    throw new ThumbwellError('bad_token', 'The token in s does not match this source and these parameters');
  }
}

/** Reads what follows `/img/`, without checking its token. */
export function parseJobUrl(tail: string): { request: JobRequest; token?: string } {
  const [path, query] = splitQuery(tail);
  // A URL that was escaped for HTML once too often, or copied from a page's source.
  const unescaped = query.replace(/&(amp(;|%3b))+/gi, '&');
  const pairs = [...new URLSearchParams(unescaped)].filter(([name]) => !TRACKING_PARAMETER.test(name));
  const { s: token, fallback } = Object.fromEntries(pairs);
  if (fallback !== undefined && !isSameSitePath(fallback)) {
    throw badParameter(`fallback must be a path on this site, not ${quote(fallback)}`);
  }
  const parameters = readParameters(pairs.filter(([name]) => name !== 's' && name !== 'fallback'));
  return { request: { source: canonicalSource(decodePath(path)), parameters, fallback }, token };
}

export function isSameSitePath(text: string): boolean {
  return SAME_SITE_PATH.test(text);
}

/** What the token covers, and also what follows `/img/` in the URLs that we write. */
function canonicalText({ source, parameters, fallback }: JobRequest): string {
  const query = Object.entries({ ...parameters, ...(fallback && { fallback }) })
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([name, value]) => `${name}=${encode(value)}`)
    .join('&');
  // A URL's slashes are encoded too, because proxies merge the two after its scheme.
  return (isUrl(source) ? encode(source) : encodePath(source)) + (query && `?${query}`);
}

function tokenFor(secret: string, text: string): string {
  return createHmac('sha256', secret).update(text).digest('base64url').slice(0, TOKEN_LENGTH);
}

/** Compares in constant time. Hashing first makes the lengths equal. */
export function isSameSecret(given: string, expected: string): boolean {
  return timingSafeEqual(hash('sha256', given, 'buffer'), hash('sha256', expected, 'buffer'));
}

export function splitQuery(url: string): [path: string, query: string] {
  const mark = url.indexOf('?');
  return mark === -1 ? [url, ''] : [url.slice(0, mark), url.slice(mark + 1)];
}

/** Leaves only RFC 3986's unreserved characters, so the result is safe in any attribute, header or `srcset`. */
function encode(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);
}

export function encodePath(path: string): string {
  return /^[\w./-]*$/.test(path) ? path : path.split('/').map(encode).join('/');
}

export function decodePath(path: string): string {
  try {
    return path.includes('%') ? decodeURIComponent(path) : path;
  } catch {
    throw new ThumbwellError('bad_source', `The path ${quote(path)} is not valid percent-encoded UTF-8`);
  }
}
