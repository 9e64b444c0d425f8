export type { ImageAttributes, ImageOptions } from './job/image.ts';
export type { ThumbnailOptions } from './job/parameters.ts';
export type { PublicEntry as Entry } from './lookup/entry.ts';
export type { OptimizeOptions, ThumbwellOptions } from './options.ts';
export type { RewriteOptions } from './rewrite/options.ts';
export { createThumbwell, type Thumbwell } from './thumbwell.ts';
