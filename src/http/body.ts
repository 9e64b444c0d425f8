import { quote, ThumbwellError } from '../errors.ts';
import { badParameter } from '../job/parameters.ts';
import { readAll } from '../storage/storage.ts';
import { ignore } from '../support/time.ts';
import { formatBytes } from '../support/units.ts';
import type { HttpRequest } from './exchange.ts';

export function bytesOf(request: HttpRequest): AsyncIterable<Buffer> {
  const body = request.body();
  if (!('parsed' in body)) return body;
  throw new ThumbwellError(
    'bad_body',
    "The site's own body parser has read the body; mount Thumbwell's router before it",
  );
}

/** A JSON object with no other fields than these. Its declared type is not looked at, since `curl -d` gets that wrong. */
export async function readJson(
  request: HttpRequest,
  fields: string[],
  maxBytes: number,
): Promise<Record<string, unknown>> {
  const given = request.body();
  const body = 'parsed' in given ? given.parsed : parse(await readText(given, maxBytes));
  if (typeof body !== 'object' || body === null || Array.isArray(body)) {
    throw new ThumbwellError('bad_body', `The body must be a JSON object with ${fields.join(' or ')}`);
  }
  const unknown = Object.keys(body).find((name) => !fields.includes(name));
  if (unknown !== undefined) throw badParameter(`Unknown field ${quote(unknown)}; expected ${fields.join(' or ')}`);
  return body as Record<string, unknown>;
}

/** Takes the one file out of a browser's or `curl -F`'s form. Any other body is the file itself. */
export async function fileIn(request: HttpRequest, body: Buffer): Promise<Buffer> {
  const type = request.header('content-type') ?? '';
  if (!/^multipart\/form-data\b/i.test(type)) return body;
  const form = await new Response(body, { headers: { 'Content-Type': type } }).formData().catch(ignore);
  const [file, ...others] = [...(form?.values() ?? [])].filter((value) => typeof value !== 'string');
  if (!file || others.length > 0) throw new ThumbwellError('bad_body', 'The form must hold exactly one file');
  return Buffer.from(await file.arrayBuffer());
}

async function readText(body: AsyncIterable<Buffer>, maxBytes: number): Promise<string> {
  const tooLarge = (): Error =>
    new ThumbwellError('body_too_large', `The body can be at most ${formatBytes(maxBytes)} (limits.jsonBytes)`);
  return new TextDecoder().decode(await readAll(body, maxBytes, tooLarge));
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new ThumbwellError('bad_body', `The body is not valid JSON: ${(error as Error).message}`);
  }
}
