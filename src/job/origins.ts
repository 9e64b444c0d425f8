import { isIP } from 'node:net';
import { quote, ThumbwellError } from '../errors.ts';

/** A URL prefix that sources may be fetched from. */
export interface Origin {
  origin: string;
  path: string;
  mayBePrivate: boolean;
}

/** `https://host/path/`. A leading `private:`, or an IP address for a host, allows private addresses. */
export function parseOrigin(text: string): Origin {
  const prefix = text.replace(/^private:/, '');
  const url = URL.parse(prefix);
  if (!url || !/^https?:$/.test(url.protocol) || url.search || url.username || url.hostname.includes('*')) {
    throw new ThumbwellError('bad_setting', 'must be URL prefixes such as https://images.example.com/photos/');
  }
  const isAddress = isIP(url.hostname.replace(/^\[|\]$/g, '')) !== 0;
  return { origin: url.origin, path: url.pathname.replace(/\/?$/, '/'), mayBePrivate: isAddress || prefix !== text };
}

export function findOrigin(origins: Origin[], url: URL): Origin | undefined {
  return origins.find(({ origin, path }) => origin === url.origin && isUnder(path, url.pathname));
}

export function allowedOrigin(origins: Origin[], url: URL): Origin {
  const match = findOrigin(origins, url);
  if (match) return match;
  throw new ThumbwellError(
    'origin_not_allowed',
    `${quote(url.origin + url.pathname)} is not under an allowed origin (see the origins setting)`,
  );
}

function isUnder(folder: string, path: string): boolean {
  // Some servers decode `..%2f`, or drop the `;` of `..;`, before they resolve a path.
  const climbs = /(\/|%2f|%5c)(\.|%2e){2}(\/|%2f|%5c|;|$)/i.test(path);
  return folder === '/' || (`${path}/`.startsWith(folder) && !climbs);
}
