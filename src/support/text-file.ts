import { createReadStream } from 'node:fs';
import iconv from 'iconv-lite';
import { quote, systemCode, ThumbwellError } from '../errors.ts';

/** Streams a file as people save it: UTF-8 or UTF-16, with or without a BOM. Every line end becomes `\n`. */
export async function* readText(path: string): AsyncGenerator<string> {
  let decoder: ReturnType<typeof iconv.getDecoder> | undefined;
  let endedInReturn = false;
  const clean = (text = ''): string => {
    // A legacy code page cannot be told from its bytes, and a wrong guess would name the wrong files.
    if (text.includes('\uFFFD')) throw new Error('it is neither UTF-8 nor UTF-16; save it as UTF-8');
    const start = endedInReturn && text.startsWith('\n') ? 1 : 0;
    endedInReturn = text.endsWith('\r');
    return text.slice(start).replace(/\r\n?/g, '\n');
  };
  try {
    for await (const chunk of path === '-' ? process.stdin : createReadStream(path)) {
      decoder ??= iconv.getDecoder(chunk.includes(0) ? 'utf-16' : 'utf-8');
      yield clean(decoder.write(chunk));
    }
    yield clean(decoder?.end());
  } catch (error) {
    throw new ThumbwellError(
      'bad_parameter',
      `Cannot read ${quote(path)}: ${systemCode(error) ?? Object(error).message}`,
    );
  }
}
