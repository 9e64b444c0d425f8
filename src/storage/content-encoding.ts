import { pipeline, type Readable, type Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';
import { ignore } from '../support/time.ts';

const MAX_LAYERS = 3;
const DECODERS = new Map<string, () => Transform>([
  ['gzip', createUnzip],
  ['x-gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress],
]);

/** Undoes a `Content-Encoding`. As in browsers, what names no compression is ignored, such as `aws-chunked` or `UTF-8`. */
export function decoded(body: Readable, encoding = ''): Readable {
  const decoders = encoding.split(',').flatMap((name) => DECODERS.get(name.trim().toLowerCase()) ?? []);
  // Whoever reads the last stream gets any error.
  return decoders
    .slice(0, MAX_LAYERS)
    .reduceRight<Readable>((input, decoder) => pipeline(input, decoder(), ignore), body);
}
