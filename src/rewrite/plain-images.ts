import { inside } from '../job/outer-path.ts';
import { mayBeAnimated } from '../job/source.ts';
import { splitQuery, type Urls } from '../job/urls.ts';
import type { Entry } from '../lookup/entry.ts';
import { isWorseThanSource } from '../results/result.ts';
import type { Revalidator } from '../revalidate/revalidator.ts';
import type { Document } from './document.ts';
import type { Edit, Entries } from './edit.ts';
import { isJustAPicture, mayBeScripted } from './just-a-picture.ts';
import type { RewriteSettings } from './options.ts';
import type { Tag } from './scanner.ts';
import type { DeclaredSize, SrcsetCandidate, VariantChooser } from './variants.ts';

const SIZING_STYLE = /(^|;)\s*((min-)?width|min-height|height(?!\s*:\s*auto))\s*:/i;

interface PlainImagesDeps {
  variants: VariantChooser;
  settings: RewriteSettings;
  urls: Urls;
  revalidator: Revalidator;
  isOptimized(path: string): boolean;
}

/** Edits that turn a plain `<img>` under the prefix into thumbnails. */
export function plainImageEdits(
  { variants, settings, urls, revalidator, isOptimized }: PlainImagesDeps,
  document: Document,
  tag: Tag,
): Edit[] {
  const { attributes } = tag;
  const src = tag.name === 'img' && settings.prefix ? attributes.get('src') : undefined;
  const url = src && document.resolveIn(tag, src.value);
  if (!url || !isJustAPicture(tag, url) || document.isPreloaded(url.path)) return [];
  const original = variants.original(url, document.outerPath);
  if (!original) return [];

  const box = boxOf(tag);
  const hasNothingToAdd = !(box.width || box.height || box.hasSizes || settings.lazy || settings.dimensions);
  // At its natural size, optimize() has the smaller file.
  const isInPlace = isOptimized(inside(document.proxyPath, url.path) ?? url.path);
  if (hasNothingToAdd && isInPlace) return [];

  const webp = variants.choose(original, box, 'webp');
  const avif =
    settings.avif && !tag.isInPicture && !mayBeAnimated(original.source)
      ? variants.choose(original, box, 'avif')
      : undefined;
  const hasSrcset = webp.candidates.length > 1 || box.hasSizes;
  if ((hasSrcset || avif) && mayBeScripted(tag)) return [];
  const jobs = [...webp.candidates, ...(avif?.candidates ?? [])];
  // Asked before the lookup: a check that ends during it may have retired what it finds.
  const [, query] = splitQuery(url.path);
  const unchecked = jobs
    .filter(({ signature }) => !revalidator.hasSeenQuery(signature, query))
    .map(({ signature }) => signature);

  const urlOf = ({ signature, jobUrl }: SrcsetCandidate, entries: Entries): string => {
    const found = entries.get(signature);
    if (found && unchecked.includes(signature)) void revalidator.isStaleForQuery(query, found);
    const known = unchecked.includes(signature) ? undefined : found;
    if (known && (isWorseThanSource(known) || (isInPlace && !box.hasSizes && isBarelyScaled(known))))
      return document.write(url.path, url);
    return document.writeOurs((known && urls.storedUrlOf(known)) ?? jobUrl, url, urls.basePath);
  };
  const srcsetOf = (candidates: SrcsetCandidate[], entries: Entries): string =>
    withinSource(candidates, entries)
      .map((candidate) => `${urlOf(candidate, entries)} ${candidate.descriptor}`)
      .join(', ');

  const quote = src.quote || '"';
  const image = (entries: Entries): string => {
    const entry = webp.candidates.map(({ signature }) => entries.get(signature)).findLast(Boolean);
    return [
      quote + urlOf(webp.src, entries) + quote,
      hasSrcset ? ` srcset="${srcsetOf(webp.candidates, entries)}"` : '',
      settings.lazy && !attributes.has('loading') ? ' loading="lazy"' : '',
      settings.dimensions && entry ? missingDimensions(tag, box, entry) : '',
    ].join('');
  };
  const edit: Edit = { start: src.start, end: src.end, jobs: webp.candidates, text: image };
  if (!avif) return [edit];

  const sizes = box.hasSizes ? ` sizes="${attributes.get('sizes')?.value.replaceAll('"', '&quot;')}"` : '';
  const opening = (entries: Entries): string =>
    `<picture><source type="image/avif" srcset="${srcsetOf(avif.candidates, entries)}"${sizes}>`;
  return [
    { start: tag.start, end: tag.start, jobs: avif.candidates, text: opening },
    edit,
    { start: tag.end, end: tag.end, jobs: [], text: () => '</picture>' },
  ];
}

/** A thumbnail is encoded with low effort, so it beats the result in place only if it has far fewer pixels. */
function isBarelyScaled({ width, sourceWidth }: Entry): boolean {
  return (width ?? 0) > 0.6 * (sourceWidth ?? Infinity);
}

/**
 * A browser believes a descriptor, and would shrink a picture that has fewer pixels than it claims. So once the source's
 * size is known, the first candidate that reaches it is the last, and says what it really has.
 */
function withinSource(candidates: SrcsetCandidate[], entries: Entries): SrcsetCandidate[] {
  const known = candidates.map(({ signature }) => entries.get(signature)).find((entry) => entry?.sourceWidth);
  const [width, height] = [known?.sourceWidth ?? 0, known?.sourceHeight ?? 0];
  const reaches = ({
    job: {
      steps: [step],
    },
  }: SrcsetCandidate): boolean => step?.op !== 'resize' || (step.width ?? 0) >= width || (step.height ?? 0) >= height;
  const index = known ? candidates.findIndex(reaches) : -1;
  const last = candidates[index];
  if (!last) return candidates;
  return [...candidates.slice(0, index), last.descriptor.endsWith('w') ? { ...last, descriptor: `${width}w` } : last];
}

/** A percentage, or a style that overrules the attributes, tells us nothing: the picture then keeps its size. */
function boxOf({ attributes }: Tag): DeclaredSize {
  const [width, height] = [attributes.get('width')?.value, attributes.get('height')?.value];
  const hasSizes = Boolean(attributes.get('sizes')?.value.trim());
  if (width?.includes('%') || height?.includes('%') || SIZING_STYLE.test(attributes.get('style')?.value ?? ''))
    return { hasSizes };
  return { width: pixels(width), height: pixels(height), hasSizes };
}

function pixels(text = ''): number | undefined {
  return /^\s*\d/.test(text) ? Math.ceil(Number.parseFloat(text)) || undefined : undefined;
}

function missingDimensions({ attributes }: Tag, box: DeclaredSize, { width, height }: Entry): string {
  if (!width || !height) return '';
  if (box.width && !attributes.has('height')) return ` height="${Math.round((box.width * height) / width)}"`;
  if (box.height && !attributes.has('width')) return ` width="${Math.round((box.height * width) / height)}"`;
  return attributes.has('width') || attributes.has('height') ? '' : ` width="${width}" height="${height}"`;
}
