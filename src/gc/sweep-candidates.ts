import type { Config } from '../config.ts';
import type { MetadataTable } from '../db/metadata-table.ts';
import { explain } from '../errors.ts';
import { isUrl } from '../job/source.ts';
import type { Sources } from '../sources/sources.ts';
import type { Storage } from '../storage/storage.ts';
import type { Shutdown } from '../support/shutdown.ts';
import type { KnownSource, Suspect, SweepQueries } from './sweep-queries.ts';

/** A mount that no node has had for this long is forgotten. */
const MOUNT_SECONDS = 30 * 86_400;

interface SweepCandidatesDeps {
  queries: SweepQueries;
  metadata: MetadataTable;
  sources: Sources;
  shutdown: Shutdown;
  config: Config;
}

export interface SweepCandidate {
  suspect: Suspect;
  hasInternal: boolean;
}

/** A source's name does not show that it is in a mount. Without this note, a node that lacks the mount would miss it. */
export async function noteMounts({
  config,
  metadata,
}: Pick<SweepCandidatesDeps, 'config' | 'metadata'>): Promise<void> {
  for (const { prefix } of config.mounts) await metadata.set(`mount ${prefix}`, prefix);
}

/** The prefixes of mounts that other nodes have. */
export async function lackingMounts({
  config,
  metadata,
}: Pick<SweepCandidatesDeps, 'config' | 'metadata'>): Promise<string[]> {
  const own = config.mounts.map(({ prefix }) => prefix);
  return (await metadata.recent('mount ', MOUNT_SECONDS)).filter((prefix) => !own.includes(prefix));
}

/** A quick look at every source. It may suspect too many, but reads no file. Locations that fail are added to `unchecked`. */
export async function* findCandidates(
  deps: SweepCandidatesDeps,
  withThumbnails: boolean,
  unchecked: string[],
): AsyncGenerator<SweepCandidate> {
  const { queries, sources, shutdown } = deps;
  const lacking = await lackingMounts(deps);
  const failed = new Set<string>();
  const giveUp = (name: string, reason: string): undefined => {
    if (!failed.has(name)) unchecked.push(`${name ? `The mount ${name}` : 'The source location'}: ${reason}`);
    failed.add(name);
  };

  for await (const page of queries.sources(withThumbnails)) {
    shutdown.signal.throwIfAborted();
    const byPlace = new Map<Storage, { name: string; known: Map<string, KnownSource> }>();
    for (const known of page) {
      const [place, mount] = [
        sources.locations.of(known.source),
        lacking.find((prefix) => known.source.startsWith(prefix)),
      ];
      if (mount || (!place && !isUrl(known.source))) giveUp(mount ?? '', 'these settings do not have it');
      else if (place && 'storage' in place && !failed.has(place.name)) {
        const group = byPlace.get(place.storage) ?? { name: place.name, known: new Map() };
        byPlace.set(place.storage, group);
        group.known.set(place.key, known);
      }
    }
    for (const [storage, { name, known }] of byPlace) {
      const [first] = known.values();
      const sizes = await sources
        .checkRootOf(first?.source ?? '')
        .then(() => storage.sizesOf([...known.keys()]))
        .catch((error: unknown) => giveUp(name, explain(error)));
      if (sizes) for (const [key, one] of known) yield* candidatesIn(one, sizes.get(key));
    }
  }
}

/** `size` is that of the source's file, if there is one. */
function candidatesIn({ source, contents, sizes }: KnownSource, size: number | undefined): SweepCandidate[] {
  if (size === undefined) return [{ suspect: { source, content: '' }, hasInternal: contents.length > 0 }];
  const mayBeStale = contents.length > 1 || sizes.some((known) => known !== size);
  return mayBeStale ? contents.map((content) => ({ suspect: { source, content }, hasInternal: true })) : [];
}
