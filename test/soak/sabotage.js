// Loaded into each node by `npm run soak -- --break`. Memcached no longer gets purges, against invariant 5.
import { Shard } from '../../dist/src/lookup/memcached/shard.js';

Shard.prototype.forget = async () => {};
