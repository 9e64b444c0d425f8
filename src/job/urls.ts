import { hash, timingSafeEqual } from 'node:crypto';
import { quote, ThumbwellError } from '../errors.ts';
import { badParameter, readParameters } from './parameters.ts';
import type { JobRequest, JobResolver } from './resolver.ts';
import { canonicalSource } from './source.ts';
import { canonicalText, encodePath, signedText, tokenFor } from './token.ts';
import { isInternal } from './uid.ts';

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
  readonly basePath: string;
  readonly jobPrefix: string;
  readonly filePrefix: string;
  readonly #settings: Settings;
  readonly #resolver: JobResolver;

  constructor(settings: Settings, resolver: JobResolver) {
    this.basePath = settings.basePath;
    this.jobPrefix = `${settings.basePath}/img/`;
    this.filePrefix = `${settings.basePath}/files/`;
    this.#settings = settings;
    this.#resolver = resolver;
  }

  jobUrl(request: JobRequest): string {
    return this.jobPrefix + signedText(request, this.#settings.secret[0]);
  }

  storedUrl(uid: string): string {
    const { publicUrl } = this.#settings;
    return (publicUrl ? `${publicUrl}/` : this.filePrefix) + encodePath(uid);
  }

  /** Undefined for a result that only its job URL may reach. */
  storedUrlOf({ uid, source }: { uid: string; source: string | null }): string | undefined {
    return isInternal(uid) || this.#resolver.privacy.covers(source) ? undefined : this.storedUrl(uid);
  }

  /** Reads what follows `jobPrefix`, and refuses it unless it is authorised. */
  verify(tail: string): JobRequest {
    const { request, token } = parseJobUrl(tail);
    const secrets = this.#settings.secret;
    const isOpen = secrets.length === 0 && !this.#resolver.privacy.covers(request.source);
    if (isOpen || this.#resolver.isPublic(request)) return request;
    if (token === undefined)
      throw new ThumbwellError(
        'bad_token',
        `This URL needs a token in its s parameter${this.#resolver.whyNotPublic(request)}`,
      );
    const text = canonicalText(request);
    if (secrets.some((secret) => isSameSecret(token, tokenFor(secret, text)))) return request;
    throw new ThumbwellError(
      'bad_token',
      `The token in s does not match this source and these parameters. It must be made over exactly this text: ${text}`,
    );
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

/** Compares in constant time. Hashing first makes the lengths equal. */
export function isSameSecret(given: string, expected: string): boolean {
  return timingSafeEqual(hash('sha256', given, 'buffer'), hash('sha256', expected, 'buffer'));
}

export function splitQuery(url: string): [path: string, query: string] {
  const mark = url.indexOf('?');
  return mark === -1 ? [url, ''] : [url.slice(0, mark), url.slice(mark + 1)];
}

export function decodePath(path: string): string {
  try {
    return path.includes('%') ? decodeURIComponent(path) : path;
  } catch {
    throw new ThumbwellError('bad_source', `The path ${quote(path)} is not valid percent-encoded UTF-8`);
  }
}
