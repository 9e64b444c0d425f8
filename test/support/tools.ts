import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { findTool } from '../../scripts/test-tools.js';
import { tempFolder } from './cleanup.ts';

export { findTool };

/** ImageMagick, as the second opinion on pixels. */
export function magick(args, input?) {
  const { path, env } = findTool('convert');
  return execFileSync(path, args, {
    input,
    env: { ...env, MAGICK_THREAD_LIMIT: '1' },
    maxBuffer: 2 ** 30,
    stdio: ['pipe', 'pipe', 'ignore'],
  });
}

/** Gives a PNG for each list of arguments. One process does them all, since starting one takes longer than most. */
export async function magickEach(conversions, cleanup) {
  const folder = await tempFolder(cleanup);
  const steps = conversions.flatMap((args, index) => [
    '(',
    ...args,
    '-depth',
    '8',
    '-write',
    `png32:${folder}/${index}`,
    '+delete',
    ')',
  ]);
  magick(['-respect-parentheses', ...steps, 'xc:', 'null:']);
  return conversions.map((_, index) => readFileSync(`${folder}/${index}`));
}

export async function startChromium(cleanup) {
  const { chromium } = await import('playwright-core');
  const { path, env } = findTool('chromium');
  const browser = await chromium.launch({ executablePath: path, env, args: ['--disable-gpu', '--disable-quic'] });
  cleanup.add(() => browser.close());
  return browser;
}
