import { z } from 'zod';
import { parseWith } from '../config.ts';

const toggle = z.boolean('must be true or false').default(false);

const schema = z.strictObject({
  /**
   * Converts plain `<img>` tags under this path, such as `/images/`; the rest of the path is the source.
   * This makes everything under it public: anyone who can get an `<img>` into a page gets its URL signed.
   */
  prefix: z
    .string()
    .regex(/^\/(?!\/)[^?#]*$/, 'must be a path such as /images/')
    .transform((prefix) => prefix.replace(/\/?$/, '/'))
    .optional(),
  /** Subpaths of the prefix that are never converted. Default none. */
  exclude: z.array(z.string().min(1), 'must be an array of paths').default([]),
  /** The ladder that sizes snap up to, so that pages cannot create variants without end. */
  widths: z
    .array(z.int().positive(), 'must be an array of pixel counts')
    .min(1)
    .transform((widths) => widths.toSorted((a, b) => a - b))
    .default([64, 128, 256, 320, 400, 480, 640, 800, 1024, 1280, 1600, 1920, 2560]),
  /** Offers AVIF as well, through `<picture>`. Default false: the new element can upset CSS selectors. */
  avif: toggle,
  /** Adds `loading="lazy"`. Default false: it delays the pictures at the top of a page. */
  lazy: toggle,
  /** Adds a missing `width` or `height` once the thumbnail exists. Default false: it distorts a picture that CSS sizes one way. */
  dimensions: toggle,
});

export type RewriteOptions = z.input<typeof schema>;
export type RewriteSettings = z.output<typeof schema>;

export function parseRewriteOptions(options: RewriteOptions): RewriteSettings {
  return parseWith(schema, options, (key) => `rewrite(): ${key}`);
}
