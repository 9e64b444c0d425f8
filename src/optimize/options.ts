import { IncomingMessage } from 'node:http';
import ms, { type StringValue } from 'ms';
import { z } from 'zod';
import { ThumbwellError } from '../errors.ts';
import { excludeOption, prefixOption } from '../job/prefix.ts';
import type { OptimizeOptions } from '../options.ts';
import { parseWith } from '../support/schema.ts';

const schema = z.strictObject({
  prefix: prefixOption.default('/'),
  exclude: excludeOption,
  formats: z
    .array(z.enum(['avif', 'webp'], 'must be avif or webp'), 'must be an array')
    .min(1, 'must name a format')
    .transform((formats) => [...new Set(formats)])
    .default(['avif', 'webp']),
  lossless: z
    .union([z.boolean(), z.array(z.string().min(1))], 'must be true, or an array of paths and patterns')
    .default(false),
  maxSide: z.int('must be a whole number of pixels').min(1, 'must be at least 1').optional(),
  maxAge: z
    .preprocess(
      (value) => (typeof value === 'string' && value !== '' ? (ms(value as StringValue) ?? value) : value),
      z.union(
        [z.number().nonnegative(), z.literal(Number.POSITIVE_INFINITY)],
        'must be milliseconds, or text such as 1d',
      ),
    )
    .optional(),
});

export type OptimizeSettings = z.output<typeof schema>;

/** `subject` starts the name of an option in an error. */
export function parseOptimizeOptions(options: OptimizeOptions, subject = 'optimize(): '): OptimizeSettings {
  if (options instanceof IncomingMessage)
    throw new ThumbwellError('bad_setting', 'optimize must be called: app.use(thumbs.optimize())');
  return parseWith(schema, options, (key) => subject + key);
}
