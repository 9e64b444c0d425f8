import { pipeline, type Readable, type Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';
import { ignore } from '../support/time.ts';

const DECODERS = new Map<string, () => Transform>([
  ['gzip', createUnzip],
  ['x-gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress],
]);

/** Undoes a `Content-Encoding`. Undefined if we do not know it. */
export function decoded(body: Readable, encoding = 'identity'): Readable | undefined {
  if (encoding.toLowerCase() === 'identity') return body;
  const decoder = DECODERS.get(encoding.toLowerCase());
  return decoder && pipeline(body, decoder(), ignore); // whoever reads the stream gets its error
}
