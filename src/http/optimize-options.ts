import { IncomingMessage } from 'node:http';
import ms, { type StringValue } from 'ms';
import { z } from 'zod';
import { ThumbwellError } from '../errors.ts';
import { excludeOption, prefixOption } from '../job/prefix.ts';
import { parseWith } from '../support/schema.ts';

export interface OptimizeOptions {
  /** The path under which images are answered; the rest of the path is the source. Default `/`. */
  prefix?: string;
  /** Subpaths of the prefix that are left alone. Default none. */
  exclude?: string[];
  /** The formats to offer, the preferred one first. Default `['avif', 'webp']`. */
  formats?: ('avif' | 'webp')[];
  /** As in `express.static`: milliseconds, or text such as `'1d'`. Default 0. */
  maxAge?: number | string;
}

const schema = z.strictObject({
  prefix: prefixOption.default('/'),
  exclude: excludeOption,
  formats: z
    .array(z.enum(['avif', 'webp'], 'must be avif or webp'), 'must be an array')
    .min(1, 'must name a format')
    .transform((formats) => [...new Set(formats)])
    .default(['avif', 'webp']),
  maxAge: z
    .preprocess(
      (value) => (typeof value === 'string' && value !== '' ? (ms(value as StringValue) ?? value) : value),
      z.union(
        [z.number().nonnegative(), z.literal(Number.POSITIVE_INFINITY)],
        'must be milliseconds, or text such as 1d',
      ),
    )
    .default(0),
});

export function parseOptimizeOptions(options: OptimizeOptions): Required<OptimizeOptions> & { maxAge: number } {
  if (options instanceof IncomingMessage)
    throw new ThumbwellError('bad_setting', 'optimize must be called: app.use(thumbs.optimize())');
  return parseWith(schema, options, (key) => `optimize(): ${key}`);
}
