import { parse } from 'dotenv';
import { ThumbwellError } from '../errors.ts';
import { readText } from '../support/text-file.ts';

const ASSIGNMENT = /^[ \t]*(export[ \t]+)?[\w.-]+[ \t]*=[ \t]*("(\\"|[^"])*"|'[^']*'|`[^`]*`|(?![ \t]*["'`])).*$/gm;

/** What is already in the environment wins. A line that cannot be read is an error, since it may be the secret. */
export async function loadEnvFile(path: string): Promise<void> {
  let text = '';
  for await (const piece of readText(path)) text += piece;
  const rest = text.replace(ASSIGNMENT, (assignment) => assignment.replace(/[^\n]/g, '')).split('\n');
  const stray = rest.findIndex((line) => !/^\s*(#|$)/.test(line));
  if (stray !== -1)
    throw new ThumbwellError('bad_setting', `${path}, line ${stray + 1}: expected NAME=value, with any quotes closed`);
  for (const [name, value] of Object.entries(parse(text))) process.env[name] ??= value;
}
