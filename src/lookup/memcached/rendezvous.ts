import { crc32 } from 'node:zlib';

/**
 * Rendezvous hashing: each key goes to the server that scores highest for it. Adding a fourth server moves a
 * quarter of the keys, and the order in which servers are listed does not matter.
 */
export function rendezvous<T>(servers: T[], nameOf: (server: T) => string): (key: string) => T {
  const seeded = servers.map((server) => ({ server, seed: crc32(nameOf(server)) }));
  return (key) => {
    const hash = crc32(key);
    return seeded.reduce((best, next) => (mix(hash ^ next.seed) > mix(hash ^ best.seed) ? next : best)).server;
  };
}

/** MurmurHash3's finaliser. CRC alone is linear, so its scores would favour some servers. */
function mix(value: number): number {
  let hash = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}
