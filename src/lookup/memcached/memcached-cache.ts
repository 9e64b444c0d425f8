import type { MemcachedAddress } from '../../config.ts';
import { isSignature } from '../../job/signature.ts';
import type { Cache, CacheRead } from '../cache.ts';
import { listKeys } from './list-keys.ts';
import { rendezvous } from './rendezvous.ts';
import { MemcachedServer, type ServerContext } from './server.ts';
import { type Holding, Shard } from './shard.ts';

/** Spreads entries over the servers. A key never fails over: its stand-in would keep a copy that goes stale. */
export class MemcachedCache implements Cache {
  readonly name = 'memcached';
  readonly shards: Shard[];
  readonly #prefix: string;
  readonly #shardFor: (signature: string) => Shard;

  constructor(addresses: MemcachedAddress[], namespace: string, context: ServerContext) {
    this.shards = addresses.map((address) => new Shard(new MemcachedServer(address, context), namespace));
    this.#prefix = `${namespace}:`;
    this.#shardFor = rendezvous(this.shards, (shard) => shard.server.name);
  }

  /** Every server hears of every invalidation, since it may hold a copy from before the list of servers changed. */
  get followers(): Shard[] {
    return this.shards;
  }

  async read(signatures: string[]): Promise<CacheRead> {
    const [only] = this.shards;
    if (only && this.shards.length === 1) return only.read(signatures);

    const reads = await Promise.all(
      this.#split(signatures).map(async ([shard, own]) => ({ shard, read: await shard.read(own) })),
    );
    return {
      entries: new Map(reads.flatMap(({ read }) => [...read.entries])),
      absent: new Set(reads.flatMap(({ read }) => [...read.absent])),
      fill: async (rows, absent) => {
        const fills = reads.map(({ shard, read }) => {
          const isOwn = (signature: string): boolean => this.#shardFor(signature) === shard;
          return read.fill(
            rows.filter((row) => isOwn(row.signature)),
            absent.filter(isOwn),
          );
        });
        await Promise.all(fills);
      },
    };
  }

  /** Changes nothing. */
  async peek(signatures: string[], history: string): Promise<Map<string, Holding>> {
    return new Map((await Promise.all(this.#split(signatures).map(([shard, own]) => shard.peek(own, history)))).flat());
  }

  async *signaturesOn(shard: Shard): AsyncGenerator<string> {
    for await (const key of listKeys(shard.server.address)) {
      const signature = key.slice(this.#prefix.length);
      if (key.startsWith(this.#prefix) && isSignature(signature)) yield signature;
    }
  }

  close(): void {
    for (const shard of this.shards) shard.server.close();
  }

  #split(signatures: string[]): [Shard, string[]][] {
    const groups = new Map(this.shards.map((shard): [Shard, string[]] => [shard, []]));
    for (const signature of signatures) groups.get(this.#shardFor(signature))?.push(signature);
    return [...groups].filter(([, own]) => own.length > 0);
  }
}
