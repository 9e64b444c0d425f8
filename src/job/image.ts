import type { ThumbnailOptions } from './parameters.ts';

export interface ImageOptions extends ThumbnailOptions {
  /** As the attribute. With it, `srcset` lists widths; without it, densities. */
  sizes?: string;
  /** Waits for the size and the placeholder, for pages that are built once. Default false. */
  wait?: boolean;
}

/** What an `<img>` needs. What is not known yet is left out, and is there on a later view. */
export interface ImageAttributes {
  src: string;
  srcset?: string;
  sizes?: string;
  width?: number;
  height?: number;
  /** A blurred data URL of under 400 bytes. */
  placeholder?: string;
}
