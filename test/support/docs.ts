import { readdirSync, readFileSync } from 'node:fs';
import { ROOT } from './command.ts';

export const pages = [
  'README.md',
  ...readdirSync(`${ROOT}docs`)
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
].map((name) => ({
  name,
  text: readFileSync(ROOT + name, 'utf8'),
}));

export function examplesIn(language) {
  const fence = new RegExp(`^ *\`\`\`${language}\\n([^]*?)^ *\`\`\``, 'gm');
  return pages.flatMap(({ name, text }) => [...text.matchAll(fence)].map(([, code]) => ({ page: name, code })));
}

const VECTOR = /^\| `(.+?)` \| `(\{.*?\})` \| `(.+?)` \| `(.+?)` \|$/gm;
export const tokenVectors = [...pages.find(({ name }) => name === 'docs/urls.md').text.matchAll(VECTOR)].map(
  ([, source, options, text, token]) => ({ source, options: JSON.parse(options), text, token }),
);
