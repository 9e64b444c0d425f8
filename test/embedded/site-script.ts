import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { perFile, perTest } from '../support/cleanup.ts';
import { ROOT, start, thumbwell } from '../support/command.ts';

const serverOf = async (cwd, name) =>
  JSON.parse(await readFile(join(cwd, '.thumbwell/run', `${name}.json`), 'utf8')).server;
export const serversOf = (cwd) => Promise.all(['postgres', 'memcached'].map((name) => serverOf(cwd, name)));

const siteScript = (rest) => `import { createThumbwell } from '${ROOT}dist/src/index.js';
  const thumbs = await createThumbwell({ source: '.', secret: 's', presets: { card: { w: 20 } } });
  console.log(await thumbs.url('cat.jpg')); ${rest}`;
export function runSite(cwd, rest = '') {
  // A site's servers are stopped a moment after it dies, and by then the folder that names them would be gone.
  perTest.add(() => thumbwell(['stop'], {}, { cwd, cleanup: perFile }));
  return start([], {}, { cwd, program: [process.execPath, '--input-type=module', '-e', siteScript(rest)] });
}
