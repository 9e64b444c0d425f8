import type { Request } from 'express';
import { quote, ThumbwellError } from '../errors.ts';
import { badParameter } from '../job/parameters.ts';
import { readAll } from '../storage/storage.ts';
import { ignore } from '../support/time.ts';
import { formatBytes } from '../support/units.ts';

/** The body, without ending the connection if we stop early: the client has yet to be told why. */
export function bodyOf(req: Request): AsyncIterable<Buffer> {
  return req.iterator({ destroyOnReturn: false });
}

/** A JSON object with no other fields than these. Its declared type is not looked at, since `curl -d` gets that wrong. */
export async function readJson(req: Request, fields: string[], maxBytes: number): Promise<Record<string, unknown>> {
  // The site's own body parser may have come first.
  const body: unknown = req.readableEnded ? req.body : parse(await readText(req, maxBytes));
  if (typeof body !== 'object' || body === null || Array.isArray(body)) {
    throw new ThumbwellError('bad_body', `The body must be a JSON object with ${fields.join(' or ')}`);
  }
  const unknown = Object.keys(body).find((name) => !fields.includes(name));
  if (unknown !== undefined) throw badParameter(`Unknown field ${quote(unknown)}; expected ${fields.join(' or ')}`);
  return body as Record<string, unknown>;
}

/** Takes the one file out of a browser's or `curl -F`'s form. Any other body is the file itself. */
export async function fileIn(req: Request, body: Buffer): Promise<Buffer> {
  if (!req.is('multipart/form-data')) return body;
  const form = await new Response(body, { headers: { 'Content-Type': req.get('Content-Type') ?? '' } })
    .formData()
    .catch(ignore);
  const [file, ...others] = [...(form?.values() ?? [])].filter((value) => typeof value !== 'string');
  if (!file || others.length > 0) throw new ThumbwellError('bad_body', 'The form must hold exactly one file');
  return Buffer.from(await file.arrayBuffer());
}

async function readText(req: Request, maxBytes: number): Promise<string> {
  const tooLarge = (): Error =>
    new ThumbwellError('body_too_large', `The body can be at most ${formatBytes(maxBytes)} (limits.jsonBytes)`);
  return new TextDecoder().decode(await readAll(bodyOf(req), maxBytes, tooLarge));
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new ThumbwellError('bad_body', `The body is not valid JSON: ${(error as Error).message}`);
  }
}
