import parseSrcset from '@prettier/parse-srcset';
import { ThumbwellError } from '../errors.ts';
import type { HashedJob } from '../job/signature.ts';
import type { UrlScheme } from '../job/url-schemes.ts';
import type { Urls } from '../job/urls.ts';
import type { Document } from './document.ts';
import { type Edit, inAttribute } from './edit.ts';
import type { Attribute, Tag } from './scanner.ts';

const IMAGE_ATTRIBUTES = ['src', 'srcset', 'data-src', 'data-srcset'];
const SHARING_IMAGE = /^(og:image(:url|:secure_url)?|twitter:image)$/i;

/** Edits that turn the tag's job URLs into stored URLs, where the result exists. Nothing gets signed here. */
export function upgrades({ schemes, urls }: { schemes: UrlScheme; urls: Urls }, document: Document, tag: Tag): Edit[] {
  const edits: Edit[] = [];
  for (const name of urlAttributes(tag)) {
    const attribute = tag.attributes.get(name);
    for (const { written, start } of attribute ? urlsIn(name, attribute) : []) {
      const url = document.resolve(written);
      const job = url && authorisedJob(schemes, url.path);
      if (!job) continue;
      const text: Edit['text'] = (entries) => {
        const found = entries.get(job.signature);
        return found && inAttribute(urls.storedUrl(found.uid), url.origin, url.hash);
      };
      edits.push({ start, end: start + written.length, jobs: [job], text });
    }
  }
  return edits;
}

/** As they are written. */
export function preloadsIn(tag: Tag): string[] {
  return (tag.name === 'link' ? urlAttributes(tag) : []).flatMap((name) => {
    const attribute = tag.attributes.get(name);
    return attribute ? urlsIn(name, attribute).map(({ written }) => written) : [];
  });
}

function urlAttributes({ name, attributes }: Tag): string[] {
  if (name === 'img' || name === 'source') return IMAGE_ATTRIBUTES;
  if (name === 'video') return ['poster'];
  if (name === 'link')
    return /(^|\s)preload(\s|$)/i.test(attributes.get('rel')?.value ?? '') ? ['href', 'imagesrcset'] : [];
  return SHARING_IMAGE.test((attributes.get('property') ?? attributes.get('name'))?.value ?? '') ? ['content'] : [];
}

function urlsIn(name: string, { value, start, quote }: Attribute): { written: string; start: number }[] {
  const valueStart = start + quote.length;
  if (!name.endsWith('srcset')) return [{ written: value, start: valueStart }];
  try {
    return parseSrcset(value).map(({ source }) => ({ written: source.value, start: valueStart + source.startOffset }));
  } catch {
    return [];
  }
}

/** `format=auto` is passed over, so that a page never depends on who asked for it. */
function authorisedJob(schemes: UrlScheme, path: string): HashedJob | undefined {
  try {
    const link = schemes.read(path);
    return link && !link.isAuto && !link.wantsOriginal ? link.jobFor() : undefined;
  } catch (error) {
    if (error instanceof ThumbwellError) return undefined;
    throw error;
  }
}
