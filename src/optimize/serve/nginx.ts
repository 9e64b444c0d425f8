import { realpath } from 'node:fs/promises';
import type { SourceLocation } from '../../sources/locations.ts';
import type { Logger } from '../../support/log.ts';
import { ignore } from '../../support/time.ts';

/**
 * nginx names the file that it would send, since under `alias` or a second `root` the URL names another. This is only
 * a check, for a visitor can send the header too: the URL always chooses the source.
 */
export async function isFileOfNginx(
  header: string,
  place: SourceLocation | undefined,
  warnOnce: Logger['warn'],
): Promise<boolean> {
  // Node reads a header's bytes as Latin-1.
  const theirs = Buffer.from(header, 'latin1').toString();
  const ours = place && 'storage' in place ? place.storage.disk?.pathOf(place.key) : undefined;
  if (ours === theirs) return true;
  const [realOurs, realTheirs] = await Promise.all([ours, theirs].map((path) => path && realpath(path).catch(ignore)));
  if (realOurs && realOurs === realTheirs) return true;
  warnOnce(
    { nginx: theirs, thumbwell: ours },
    'nginx has another file for a URL than Thumbwell has, so it sends that itself. List its folder in mounts, at the same path',
  );
  return false;
}
