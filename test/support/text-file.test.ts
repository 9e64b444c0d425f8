import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { readText } from '../../dist/src/support/text-file.js';

function read(bytes) {
  const folder = mkdtempSync(join(tmpdir(), 'thumbwell-text-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'list.txt'), bytes);
  return text(readText(join(folder, 'list.txt')));
}

test('UTF-8 may hold U+FFFD, as the name of a file that was once converted badly does', async () => {
  expect(await read('cat.jpg\r\ncaf\uFFFD.jpg\r\n')).toBe('cat.jpg\ncaf\uFFFD.jpg\n');
});

test.each([
  ['in a legacy code page', Buffer.from('café.jpg\n', 'latin1')],
  ['that ends within a letter', Buffer.from('café').subarray(0, -1)],
])('a file %s is refused', async (_name, bytes) => {
  await expect(read(bytes)).rejects.toThrow('save it as UTF-8');
});
