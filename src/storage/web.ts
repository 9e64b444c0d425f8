import { lookup } from 'node:dns';
import type { LookupFunction } from 'node:net';
import type { Readable } from 'node:stream';
import { Agent, type Dispatcher, request } from 'undici';
import { quote, Refusal, systemCode, ThumbwellError } from '../errors.ts';
import { allowedOrigin, findOrigin, type Origin } from '../job/origins.ts';
import { forbidsSharing } from '../support/cache-control.ts';
import { ignore } from '../support/time.ts';
import { decoded } from './content-encoding.ts';
import { isPrivateAddress } from './private-address.ts';
import { type Content, readAll, tooLarge, USER_AGENT } from './storage.ts';

const MAX_REDIRECTS = 5;
const MAX_VALIDATOR_LENGTH = 200;
const REDIRECTS = [301, 302, 303, 307, 308];

export type Response = Dispatcher.ResponseData;
type Headers = Record<string, string>;

/** For a Web that serves one mount. */
interface Home {
  own: Origin;
  /** Credentials. They go to that origin alone, wherever it redirects. */
  headers?: Headers;
}

/** Fetches sources from the allowed origins. */
export class Web {
  readonly #origins: Origin[];
  readonly #deadlineMs: number;
  readonly #home: Home | undefined;
  readonly #anywhere = new Agent();
  readonly #publicOnly = new Agent({ connect: { lookup: lookUpPublic } });

  constructor(origins: Origin[], deadlineMs: number, home?: Home) {
    this.#home = home;
    this.#origins = origins;
    this.#deadlineMs = deadlineMs;
  }

  allows(url: string): boolean {
    return findOrigin(this.#origins, new URL(url)) !== undefined;
  }

  /** With the `validator` of an earlier read, the request is conditional. Undefined: the origin has no such file. */
  read(url: string, maxBytes: number, validator = ''): Promise<Content | 'unchanged' | undefined> {
    return this.#get(url, { 'accept-encoding': 'gzip, br', ...conditionFor(validator) }, async (response) => {
      try {
        const isUncacheable = this.#home !== undefined && forbidsSharing(response.headers);
        if (response.statusCode === 304 && validator)
          return isUncacheable ? await this.read(url, maxBytes) : 'unchanged';
        if (!hasFile(response, [200])) return undefined;
        if (Number(response.headers['content-length']) > maxBytes) throw tooLarge(maxBytes);
        const bytes = await readAll(plainBody(response), maxBytes);
        return { bytes, isUncacheable, validator: isUncacheable ? '' : validatorOf(response) };
      } finally {
        discard(response);
      }
    });
  }

  /** The origin's answer to pass on as it comes. The caller must consume or destroy its body. */
  stream(url: string, range: string | undefined): Promise<Response | undefined> {
    return this.#get(url, range ? { range } : {}, async (response) =>
      hasFile(response, [200, 206, 416]) ? response : undefined,
    );
  }

  async close(): Promise<void> {
    await Promise.all([this.#anywhere.destroy(), this.#publicOnly.destroy()]);
  }

  async #get<T>(url: string, headers: Headers, use: (response: Response) => Promise<T>): Promise<T> {
    const deadline = new AbortController();
    const timer = setTimeout(() => deadline.abort(), this.#deadlineMs);
    try {
      return await use(await this.#follow(new URL(url), headers, deadline.signal));
    } catch (error) {
      if (error instanceof ThumbwellError) throw error;
      if (deadline.signal.aborted || systemCode(error)?.endsWith('TIMEOUT')) {
        throw new ThumbwellError('origin_timeout', 'The origin did not answer in time (limits.storageMs)');
      }
      throw new ThumbwellError('origin_failed', `The origin failed: ${systemCode(error) ?? 'no valid answer'}`, error);
    } finally {
      clearTimeout(timer);
    }
  }

  /** Each hop must be an allowed origin, and is held to that origin's rule on addresses. */
  async #follow(first: URL, extra: Headers, signal: AbortSignal): Promise<Response> {
    for (let url = first, hops = 0; hops <= MAX_REDIRECTS; hops += 1) {
      const dispatcher = allowedOrigin(this.#origins, url).mayBePrivate ? this.#anywhere : this.#publicOnly;
      const credentials = url.origin === this.#home?.own.origin ? this.#home.headers : undefined;
      const headers = { 'user-agent': USER_AGENT, accept: 'image/*, */*;q=0.5', ...credentials, ...extra };
      const response = await request(url, { dispatcher, headers, signal, bodyTimeout: this.#deadlineMs });
      const { location } = response.headers;
      if (!REDIRECTS.includes(response.statusCode) || typeof location !== 'string') return response;
      discard(response);
      url = new URL(location, url);
    }
    throw new ThumbwellError('origin_failed', `The origin redirected more than ${MAX_REDIRECTS} times`);
  }
}

/** Checked as the socket connects, so that a name cannot pass with one address and then be used with another. */
function lookUpPublic(...[hostname, options, done]: Parameters<LookupFunction>): void {
  lookup(hostname, options, (error, found, family) => {
    const addresses = error ? [] : [found].flat().map((item) => (typeof item === 'string' ? item : item.address));
    if (!addresses.some(isPrivateAddress)) return done(error, found, family);
    const message = `${quote(hostname)} has a private address; to allow that, put "private:" before its origin`;
    done(new ThumbwellError('origin_not_allowed', message), []);
  });
}

function hasFile(response: Response, expected: number[]): boolean {
  if (expected.includes(response.statusCode)) return true;
  discard(response);
  if (response.statusCode === 404 || response.statusCode === 410) return false;
  const message = `The origin answered ${response.statusCode}`;
  throw [401, 403].includes(response.statusCode) ? new Refusal(message) : new ThumbwellError('origin_failed', message);
}

function plainBody({ headers, body }: Response): Readable {
  const encoding = headers['content-encoding']?.toString();
  const plain = decoded(body, encoding);
  if (!plain) throw new ThumbwellError('origin_failed', `The origin used the unknown encoding ${quote(encoding)}`);
  return plain;
}

function discard({ body }: Response): void {
  body.on('error', ignore).destroy();
}

/** A date is a validator only if it is older than the answer: a file can change twice within its second. */
function validatorOf({ headers: { etag, date, 'last-modified': modified } }: Response): string {
  const isSettled = Date.parse(String(modified)) < Date.parse(String(date));
  const validator = typeof etag === 'string' ? `e${etag}` : isSettled ? `m${modified}` : '';
  return validator.length > MAX_VALIDATOR_LENGTH ? '' : validator;
}

function conditionFor(validator: string): Headers {
  if (validator === '') return {};
  return { [validator.startsWith('e') ? 'if-none-match' : 'if-modified-since']: validator.slice(1) };
}
