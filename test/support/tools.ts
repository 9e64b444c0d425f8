import { execFileSync } from 'node:child_process';
import { findTool } from '../../scripts/test-tools.js';

export { findTool };

/** ImageMagick, as the second opinion on pixels. */
export function magick(args, input?) {
  const { path, env } = findTool('convert');
  return execFileSync(path, args, { input, env, maxBuffer: 2 ** 30, stdio: ['pipe', 'pipe', 'ignore'] });
}

export async function startChromium(cleanup) {
  const { chromium } = await import('playwright-core');
  const { path, env } = findTool('chromium');
  const browser = await chromium.launch({ executablePath: path, env, args: ['--disable-gpu', '--disable-quic'] });
  cleanup.add(() => browser.close());
  return browser;
}
