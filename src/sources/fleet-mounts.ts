import type { MetadataTable } from '../db/metadata-table.ts';
import type { MountSettings } from '../job/mounts.ts';

/** A mount that no node has had for this long is forgotten. */
const KEEP_SECONDS = 30 * 86_400;

/** The mounts of all nodes. A source's name does not show that it is in one, so a node that lacks it would think it gone. */
export class FleetMounts {
  readonly #metadata: MetadataTable;
  readonly #own: string[];

  constructor(metadata: MetadataTable, own: MountSettings[]) {
    this.#metadata = metadata;
    this.#own = own.map(({ prefix }) => prefix);
  }

  async recordOwn(): Promise<void> {
    for (const prefix of this.#own) await this.#metadata.set(`mount ${prefix}`, prefix);
  }

  /** The prefixes of those that only other nodes have. */
  async lacking(): Promise<string[]> {
    return (await this.#metadata.recent('mount ', KEEP_SECONDS)).filter((prefix) => !this.#own.includes(prefix));
  }
}
