import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createSigner } from '../../dist/src/sign.js';
import { tempFolder } from '../support/cleanup.ts';
import { thumbwell } from '../support/command.ts';

const signed = (secret) => `${createSigner({ secret, baseUrl: '/' }).jobUrl('cat.jpg')}\n`;

async function urlWith(files, args = [], env = {}) {
  const cwd = await tempFolder();
  for (const [name, content] of Object.entries(files)) await writeFile(join(cwd, name), content);
  return thumbwell(['url', 'cat.jpg', ...args], env, { cwd });
}

test.each([
  ['a BOM and CRLF', '\uFEFFTHUMBWELL_SECRET=sé cret\r\n\r\n# a comment\r\n'],
  ['UTF-16', Buffer.from('\uFEFFTHUMBWELL_SECRET=sé cret\r\n', 'utf16le')],
  ['export and quotes', 'KEY="two\nlines"\n  export THUMBWELL_SECRET = "sé cret" # why\nEMPTY=\nOTHER=\'a"b\''],
])('--env-file reads %s', async (_, content) => {
  expect(await urlWith({ '.env': content }, ['--env-file', '.env'])).toMatchObject({
    stdout: signed('sé cret'),
    stderr: '',
  });
});

test('the environment beats the file, and a line that cannot be read is named but not shown', async () => {
  const args = ['--env-file', '.env'];
  expect((await urlWith({ '.env': 'THUMBWELL_SECRET=file' }, args, { THUMBWELL_SECRET: 'shell' })).stdout).toBe(
    signed('shell'),
  );
  for (const line of ['THUMBWELL_SECRET hush', 'THUMBWELL_SECRET="hush', 'THUMBWELL_SECRET= "hush'])
    expect(await urlWith({ '.env': `A=1\n${line}\n` }, args)).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(/^(?!.*hush).*\.env, line 2/s),
    });
});

test('a .cjs configuration is read, and one in the wrong module system is told what to do', async () => {
  const [commonJs, module] = ["module.exports = { secret: 's' };", "export default { secret: 's' };"];
  expect((await urlWith({ 'thumbwell.config.cjs': commonJs })).stdout).toBe(signed('s'));
  expect((await urlWith({ 'package.json': '{"type":"commonjs"}', 'thumbwell.config.js': module })).stderr).toMatch(
    'rename the file to thumbwell.config.mjs',
  );
  expect((await urlWith({ 'package.json': '{"type":"module"}', 'thumbwell.config.js': commonJs })).stderr).toMatch(
    'rename it to thumbwell.config.cjs',
  );
});

test('url with a query in its source gives a hint', async () => {
  expect((await thumbwell(['url', 'cat.jpg?w=400'], {}, { cwd: await tempFolder() })).stderr).toMatch(
    'thumbwell url cat.jpg w=400',
  );
});
