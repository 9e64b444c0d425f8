import { execFileSync } from 'node:child_process';
import { findTool, findWeed } from '../../scripts/test-tools.js';

export { findTool, findWeed };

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

/** One process for each picture: in a process that has read others, some come out differently on each run. */
export function magickPng(args) {
  return magick([...args, '-depth', '8', 'png32:-']);
}

export async function startChromium(cleanup) {
  const { chromium } = await import('playwright-core');
  const { path, env } = findTool('chromium');
  const browser = await chromium.launch({ executablePath: path, env, args: ['--disable-gpu', '--disable-quic'] });
  cleanup.add(() => browser.close());
  return browser;
}
