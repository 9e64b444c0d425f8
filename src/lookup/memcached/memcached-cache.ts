import type { MemcachedAddress } from '../../support/memcached-address.ts';
import type { Cache, CacheRead, CacheValue } from '../cache.ts';
import { rendezvous } from './rendezvous.ts';
import { MemcachedServer, type ServerDeps } from './server.ts';
import { Shard } from './shard.ts';

/** Spreads entries over the servers. A key never fails over to another server, which would keep a stale copy. */
export class MemcachedCache implements Cache {
  readonly tier = 'memcached';
  readonly servers: Shard[];
  readonly #shardFor: (signature: string) => Shard;

  constructor(addresses: MemcachedAddress[], namespace: string, deps: ServerDeps) {
    this.servers = addresses.map((address) => new Shard(new MemcachedServer(address, deps), namespace));
    this.#shardFor = rendezvous(this.servers, ({ name }) => name);
  }

  /** Every server gets every invalidation, since it may hold a copy from before the list of servers changed. */
  get subscribers(): Shard[] {
    return this.servers;
  }

  async read(signatures: string[]): Promise<CacheRead> {
    const [only] = this.servers;
    if (only && this.servers.length === 1) return only.read(signatures);

    const reads = await Promise.all(
      this.#split(signatures).map(async ([shard, own]) => ({ shard, read: await shard.read(own) })),
    );
    return {
      entries: new Map(reads.flatMap(({ read }) => [...read.entries])),
      absent: new Set(reads.flatMap(({ read }) => [...read.absent])),
      refill: async (rows, absent) => {
        const refills = reads.map(({ shard, read }) => {
          const isOwn = (signature: string): boolean => this.#shardFor(signature) === shard;
          return read.refill(
            rows.filter((row) => isOwn(row.signature)),
            absent.filter(isOwn),
          );
        });
        await Promise.all(refills);
      },
    };
  }

  async peek(signatures: string[], epoch: string): Promise<Map<string, CacheValue>> {
    const peeks = await Promise.all(this.#split(signatures).map(([shard, own]) => shard.peek(own, epoch)));
    return new Map(peeks.flatMap((values) => [...values]));
  }

  close(): void {
    for (const shard of this.servers) shard.close();
  }

  #split(signatures: string[]): [Shard, string[]][] {
    const groups = new Map(this.servers.map((shard): [Shard, string[]] => [shard, []]));
    for (const signature of signatures) groups.get(this.#shardFor(signature))?.push(signature);
    return [...groups].filter(([, own]) => own.length > 0);
  }
}
