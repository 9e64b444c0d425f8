import { createReadStream } from 'node:fs';
import { TextDecoder } from 'node:util';
import { quote, systemCode, ThumbwellError } from '../errors.ts';

/** Streams a file as people save it: UTF-8 or UTF-16, with or without a BOM. Every line end becomes `\n`. */
export async function* readText(path: string): AsyncGenerator<string> {
  let decoder: TextDecoder | undefined;
  let endedInReturn = false;
  try {
    for await (const chunk of path === '-' ? process.stdin : createReadStream(path)) {
      decoder ??= new TextDecoder(encodingOf(chunk), { fatal: true });
      const text = decoder.decode(chunk, { stream: true });
      yield text.slice(endedInReturn && text.startsWith('\n') ? 1 : 0).replace(/\r\n?/g, '\n');
      endedInReturn = text.endsWith('\r');
    }
    decoder?.decode();
  } catch (error) {
    // A legacy code page cannot be told from its bytes, and a wrong guess would name the wrong files.
    const reason = error instanceof TypeError ? 'it is neither UTF-8 nor UTF-16; save it as UTF-8' : systemCode(error);
    throw new ThumbwellError('bad_parameter', `Cannot read ${quote(path)}: ${reason}`);
  }
}

function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8';
}
