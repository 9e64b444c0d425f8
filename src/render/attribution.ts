import { isUtf8 } from 'node:buffer';
import { decodeXML, escapeUTF8 } from 'entities';
import readExif from 'exif-reader';
import type { Metadata, Sharp } from 'sharp';

const MAX_LENGTH = 1000;
/** A JPEG's segments are no larger, but other formats set no limit. */
const MAX_BLOCK_BYTES = 65_536;
/** The tag of each field, in each of the four metadata formats. */
const TAGS = {
  creator: { exif: 'Artist', xmp: 'creator', iptc: 80, png: 'Author' },
  copyright: { exif: 'Copyright', xmp: 'rights', iptc: 116, png: 'Copyright' },
} as const;

export type Attribution = Partial<Record<keyof typeof TAGS, string>>;

/** Undefined if the picture names neither a creator nor a copyright. */
export function attributionIn({ exif, xmp, iptc, comments }: Metadata): Attribution | undefined {
  const [creator, copyright] = Object.values(TAGS).map((tag) =>
    [
      xmp && inXmp(xmp.toString('utf8', 0, 16 * MAX_BLOCK_BYTES), tag.xmp),
      exif && inExif(exif.subarray(0, MAX_BLOCK_BYTES), tag.exif),
      iptc && inIptc(iptc, tag.iptc),
      comments?.find(({ keyword }) => keyword === tag.png)?.text,
    ]
      .map((text) =>
        text
          ?.slice(0, MAX_BLOCK_BYTES)
          .replace(/\p{Cc}+/gu, ' ')
          .trim()
          .slice(0, MAX_LENGTH),
      )
      .find(Boolean),
  );
  return creator || copyright ? { creator, copyright } : undefined;
}

/** In EXIF, which most programs read, and in XMP, which can hold any letter. */
export function withAttribution(image: Sharp, { creator, copyright }: Attribution): Sharp {
  const list = (name: string, kind: string, attribute: string, text?: string): string =>
    text ? `<dc:${name}><rdf:${kind}><rdf:li${attribute}>${escapeUTF8(text)}</rdf:li></rdf:${kind}></dc:${name}>` : '';
  const fields = list('creator', 'Seq', '', creator) + list('rights', 'Alt', ' xml:lang="x-default"', copyright);
  return image
    .withExif({ IFD0: { ...(creator && { Artist: creator }), ...(copyright && { Copyright: copyright }) } })
    .withXmp(
      '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">' +
        `<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/">${fields}</rdf:Description></rdf:RDF></x:xmpmeta>`,
    );
}

function inXmp(xmp: string, name: string): string | undefined {
  const start = xmp.indexOf(`<dc:${name}>`);
  const element = start === -1 ? '' : xmp.slice(start, xmp.indexOf(`</dc:${name}>`, start));
  const text = />\s*([^<\s][^<]*)/.exec(element)?.[1];
  return text && decodeXML(text);
}

function inExif(exif: Buffer, name: string): string | undefined {
  try {
    const value = readExif(exif).Image?.[name];
    return Buffer.isBuffer(value) ? textOf(value) : value?.toString();
  } catch {
    return undefined; // a damaged block holds no attribution, and the picture is still good
  }
}

function inIptc(iptc: Buffer, dataset: number): string | undefined {
  const start = iptc.indexOf(Buffer.of(0x1c, 2, dataset)) + 5;
  return start > 4 && start <= iptc.length
    ? textOf(iptc.subarray(start, start + iptc.readUInt16BE(start - 2)))
    : undefined;
}

function textOf(bytes: Buffer): string {
  return bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1');
}
