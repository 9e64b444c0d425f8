import { splitQuery } from '../job/urls.ts';
import type { LocalUrl } from './document.ts';
import type { Tag } from './scanner.ts';

/** `srcset`, `data-lazy-src`, Vue's `:src` and their like. */
const CHOOSING_NAME = /src|lazy|original/;
const URL_LIKE = /^\s*(https?:)?\/|\.(avif|bmp|gif|jpe?g|png|svg|webp)\b/i;
const HIDING_STYLE = /(^|;)\s*(display\s*:\s*none|visibility\s*:\s*hidden)/i;
const AT_MOST_A_PIXEL = /^\s*[01](px)?\s*$/;
const VERSION_NAME = /^(v|ver|version|rev|t|ts|time|timestamp|mtime|hash|cb|_)$/i;

/** Whether an `<img>` only shows a file. When in doubt it does not: a missed saving is better than a broken picture. */
export function isJustAPicture(tag: Tag, url: LocalUrl): boolean {
  // A script may read the pixels of one with `crossorigin`.
  if (tag.isInTemplate || tag.attributes.has('crossorigin')) return false;
  return !isChosenLater(tag) && !isUnseen(tag) && namesOnlyAVersion(splitQuery(url.path)[1]);
}

/** The browser or a lazy loader picks the picture. */
function isChosenLater({ attributes }: Tag): boolean {
  for (const [name, { value }] of attributes) {
    if (name !== 'src' && CHOOSING_NAME.test(name)) return true;
    if (name === 'class' ? /lazy/i.test(value) : name.startsWith('data-') && URL_LIKE.test(value)) return true;
  }
  return false;
}

/** A script may build a `src` from any such attribute, and a `srcset` of ours would overrule that. */
export function mayBeScripted({ attributes }: Tag): boolean {
  return [...attributes.keys()].some((name) => name.startsWith('data-'));
}

/** Such a tag is there for its request, which the site counts. */
function isUnseen({ attributes }: Tag): boolean {
  const isTiny = (side: string): boolean => AT_MOST_A_PIXEL.test(attributes.get(side)?.value ?? '');
  return (
    isTiny('width') ||
    isTiny('height') ||
    attributes.has('hidden') ||
    HIDING_STYLE.test(attributes.get('style')?.value ?? '')
  );
}

/** Any other query may mean something to the site, such as whose avatar to send. */
function namesOnlyAVersion(query: string): boolean {
  return (
    query === '' ||
    /^[\da-f.]+$/i.test(query) ||
    [...new URLSearchParams(query).keys()].every((name) => VERSION_NAME.test(name))
  );
}
