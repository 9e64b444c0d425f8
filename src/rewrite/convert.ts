import { mayBeAnimated } from '../job/source.ts';
import type { Urls } from '../job/urls.ts';
import type { Entry } from '../lookup/entry.ts';
import type { Box, Candidate, Converter } from './converter.ts';
import type { Document } from './document.ts';
import { type Answers, type Edit, inAttribute } from './edit.ts';
import type { RewriteSettings } from './options.ts';
import type { Tag } from './scanner.ts';

// With these, the author or a script chooses the picture, and a srcset of ours would overrule them.
const AUTHORS_CHOICE = ['srcset', 'data-src', 'data-srcset'];
const SIZING_STYLE = /(^|;)\s*((min-)?width|min-height|height(?!\s*:\s*auto))\s*:/i;

interface Parts {
  converter: Converter;
  settings: RewriteSettings;
  urls: Urls;
}

/** Edits that turn a plain `<img>` under the prefix into thumbnails. */
export function conversion({ converter, settings, urls }: Parts, document: Document, tag: Tag): Edit[] {
  const { attributes } = tag;
  const src = tag.name === 'img' && settings.prefix ? attributes.get('src') : undefined;
  if (!src || AUTHORS_CHOICE.some((name) => attributes.has(name))) return [];
  const url = document.resolve(src.value);
  const original = url && converter.original(url.path);
  if (!original) return [];

  const urlOf = ({ signature, jobUrl }: Candidate, answers: Answers): string => {
    const found = answers.get(signature);
    return inAttribute(found ? urls.storedUrl(found.entry.uid) : jobUrl, url.origin);
  };
  const srcsetOf = (candidates: Candidate[], answers: Answers): string =>
    candidates.map((candidate) => `${urlOf(candidate, answers)} ${candidate.descriptor}`).join(', ');

  const box = boxOf(tag);
  const webp = converter.variants(original, box, 'webp');
  const quote = src.quote || '"';
  const image = (answers: Answers): string => {
    const entry = webp.candidates.map(({ signature }) => answers.get(signature)?.entry).findLast(Boolean);
    return [
      quote + urlOf(webp.src, answers) + quote,
      webp.candidates.length > 1 || box.hasSizes ? ` srcset="${srcsetOf(webp.candidates, answers)}"` : '',
      settings.lazy && !attributes.has('loading') ? ' loading="lazy"' : '',
      settings.dimensions && entry ? missingDimensions(tag, box, entry) : '',
    ].join('');
  };
  const edit: Edit = { start: src.start, end: src.end, jobs: webp.candidates, text: image };
  if (!settings.avif || tag.isInPicture || mayBeAnimated(original.source)) return [edit];

  const avif = converter.variants(original, box, 'avif');
  const sizes = box.hasSizes ? ` sizes="${attributes.get('sizes')?.value.replaceAll('"', '&quot;')}"` : '';
  const opening = (answers: Answers): string =>
    `<picture><source type="image/avif" srcset="${srcsetOf(avif.candidates, answers)}"${sizes}>`;
  return [
    { start: tag.start, end: tag.start, jobs: avif.candidates, text: opening },
    edit,
    { start: tag.end, end: tag.end, jobs: [], text: () => '</picture>' },
  ];
}

/** A percentage, or a style that overrules the attributes, tells us nothing: the picture then keeps its size. */
function boxOf({ attributes }: Tag): Box {
  const [width, height] = [attributes.get('width')?.value, attributes.get('height')?.value];
  const hasSizes = Boolean(attributes.get('sizes')?.value.trim());
  if (width?.includes('%') || height?.includes('%') || SIZING_STYLE.test(attributes.get('style')?.value ?? ''))
    return { hasSizes };
  return { width: pixels(width), height: pixels(height), hasSizes };
}

function pixels(text = ''): number | undefined {
  return /^\s*\d/.test(text) ? Math.ceil(Number.parseFloat(text)) || undefined : undefined;
}

function missingDimensions({ attributes }: Tag, box: Box, { width, height }: Entry): string {
  if (!width || !height) return '';
  if (box.width && !attributes.has('height')) return ` height="${Math.round((box.width * height) / width)}"`;
  if (box.height && !attributes.has('width')) return ` width="${Math.round((box.height * width) / height)}"`;
  return attributes.has('width') || attributes.has('height') ? '' : ` width="${width}" height="${height}"`;
}
