import { validateHeaderName, validateHeaderValue } from 'node:http';
import { resolve } from 'node:path';
import { unescape as percentDecode } from 'node:querystring';
import { quote } from '../errors.ts';
import { isUrl, whyBadPath, withoutQuery } from './source.ts';

export interface MountSettings {
  /** The start of the names of its sources, with its slash. */
  prefix: string;
  location: string;
  headers?: Record<string, string>;
}

/** Header values are never echoed: they are secret. */
export function checkMounts(given: Record<string, Omit<MountSettings, 'prefix'>>): MountSettings[] {
  const mounts = Object.entries(given).map(([written, mount]) => {
    const name = written.replace(/^\/|\/$/g, '');
    const fault = whyBadPath(name);
    if (fault) throw new Error(`the name ${quote(written)} ${fault}`);
    if (mount.headers && !isUrl(mount.location)) throw new Error(`${name} has headers, which only a URL can have`);
    for (const [header, value] of Object.entries(mount.headers ?? {})) {
      validateHeaderName(header);
      validateHeaderValue(header, value);
    }
    return { ...mount, prefix: `${name}/` };
  });
  for (const outer of mounts) {
    const inner = mounts.find(
      (other) =>
        other !== outer &&
        (isWithin(outer.prefix, other.prefix) || isWithin(addressOf(outer.location), addressOf(other.location))),
    );
    if (inner)
      throw new Error(
        `${quote(inner.prefix.slice(0, -1))} overlaps ${quote(outer.prefix.slice(0, -1))}, by its name or its location`,
      );
  }
  return mounts;
}

/** The source location is a mount too: the last, which holds every name that the others do not. */
export function allMounts({ source, mounts }: { source?: string; mounts: MountSettings[] }): MountSettings[] {
  return source === undefined ? mounts : [...mounts, { prefix: '', location: source }];
}

/** One spelling of a folder, a bucket or a URL prefix. */
export function addressOf(location: string): string {
  if (!location.includes('://')) return resolve(location);
  return isUrl(location) ? percentDecode(withoutQuery(new URL(location).href)) : location;
}

function isWithin(outer: string, inner: string): boolean {
  return `${inner}/`.startsWith(outer.replace(/\/?$/, '/'));
}
