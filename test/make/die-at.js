// Loaded into a real server with --import. It kills the process just before or after one call: DIE_AT="after rename".
import fs from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { EntryTable } from '../../dist/src/lookup/postgres/entry-table.js';
import { Lease } from '../../dist/src/lookup/postgres/lease.js';
import { Picture } from '../../dist/src/render/picture.js';

const [when, method] = process.env.DIE_AT.split(' ');
const file = await fs.open(process.execPath);
const owners = {
  claim: Lease.prototype,
  render: Picture.prototype,
  writeFile: Object.getPrototypeOf(file),
  rename: fs,
  record: EntryTable.prototype,
};
await file.close();

const original = owners[method][method];
owners[method][method] = async function (...args) {
  if (method === 'rename' && !args[1].includes('tw1_')) return original.apply(this, args); // a state file, not a result
  if (method === 'claim' && args[0][0].startsWith('#')) return original.apply(this, args); // upkeep's, not a render's
  if (when === 'halfway') await original.call(this, args[0].subarray(0, 100));
  if (when === 'after') await original.apply(this, args);
  process.kill(process.pid, 'SIGKILL');
};
syncBuiltinESMExports();
