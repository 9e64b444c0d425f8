import sharp from 'sharp';
import type { ModernFormat, Reason } from '../../job/job.ts';
import type { Decoder } from '../decoder.ts';
import { hasOddGamma } from '../formats/png.ts';
import type { Header } from '../header.ts';
import type { Input } from '../input.ts';
import type { Pixels } from '../raster.ts';
import { SHOWN_BY_BROWSERS } from '../sniff.ts';
import { realise } from '../transform.ts';
import type { Encoded } from './encode.ts';
import { Encoder, type Finish } from './encoder.ts';
import { fidelityOf } from './fidelity.ts';
import { canAnimate } from './output-format.ts';
import { survey } from './survey.ts';

/** Tried in turn, until one keeps enough of the detail. */
const QUALITIES = { avif: [60, 72, 85], webp: [78, 88, 95] };
/** In dB; see fidelity.ts. Lettering and lines show a loss sooner than a photograph does. */
const ENOUGH_DETAIL = { photo: 29, mixed: 33 };
/** A lossy result must save at least a tenth. */
const WORTH_A_LOSS = 0.9;
const SWATCH_SIDE = 64;

/** The same picture at its own size in fewer bytes, or else the reason to leave it as it is. */
export async function encodeInPlace(
  decoder: Decoder,
  offered: ModernFormat[],
  finish: Finish,
): Promise<Encoded | Reason> {
  const { header, input } = decoder;
  const formats = header.animation ? offered.filter(canAnimate) : offered;
  const obstacle = obstacleIn(decoder) ?? (formats.length === 0 ? 'animation' : undefined);
  if (obstacle) return obstacle;

  const source = await decoder.open(undefined, header.animation ? header.pages : 1);
  const pixels = await realise(source, finish);
  const kind = header.isLossy ? 'photo' : survey(pixels).kind;
  // A wide gamut would be lost in sRGB, so there the pixels and their profile go through as they are.
  const isWide = await hasOwnGamut(input, header);
  const encoder = new Encoder(isWide ? { ...source, open: () => source.open().keepIccProfile() } : pixels, finish);
  const judge = new Encoder(pixels, finish);

  const lossless = kind !== 'photo' && formats.includes('webp') ? await encoder.losslessWebp(true) : undefined;
  const [format = 'webp'] = formats;
  const lossy = kind === 'graphic' ? undefined : await lossyEnough(encoder, judge, format, kind, header);
  const maxLossyBytes = WORTH_A_LOSS * Math.min(input.size, lossless?.length ?? input.size);
  if (lossy && lossy.length <= maxLossyBytes) return { format, bytes: lossy };
  if (lossless && lossless.length < input.size) return { format: 'webp', bytes: lossless };
  return lossy || lossless ? 'not_smaller' : 'detail';
}

function obstacleIn({ header, input }: Decoder): Reason | undefined {
  const { format, colour, metadata, animation } = header;
  if (format === 'avif') return 'not_smaller';
  if (!SHOWN_BY_BROWSERS.includes(format)) return 'unreadable';
  if (format !== 'jpeg' && (metadata?.orientation ?? 1) !== 1) return 'orientation';
  const hasGainMap = Boolean(metadata?.gainMap) || (format === 'jpeg' && input.bytes.includes('hdrgainmap'));
  const hasOddCurve = format === 'png' && (hasOddGamma(input.bytes) || Boolean(animation && header.icc));
  return colour || metadata?.space === 'cmyk' || hasGainMap || hasOddCurve ? 'colour' : undefined;
}

/** Most profiles only say "sRGB" at some length. This asks whether the picture would look different without it. */
async function hasOwnGamut({ bytes, options }: Input, { icc, metadata }: Header): Promise<boolean> {
  if (!icc || metadata?.space !== 'srgb') return false;
  const swatch = (ignoreIcc: boolean): Promise<Buffer> =>
    sharp(bytes, { ...options, ignoreIcc })
      .resize(SWATCH_SIDE, SWATCH_SIDE, { fit: 'fill' })
      .raw()
      .toBuffer();
  const [converted, asStored] = [await swatch(false), await swatch(true)];
  return converted.some((value, index) => Math.abs(value - (asStored[index] ?? 0)) > 2);
}

async function lossyEnough(
  encoder: Encoder,
  judge: Encoder<Pixels>,
  format: ModernFormat,
  kind: 'photo' | 'mixed',
  { metadata }: Header,
): Promise<Buffer | undefined> {
  const hasEdges = kind === 'mixed' || metadata?.chromaSubsampling === '4:4:4';
  const firstFrame = judge.of(judge.raster.frame(0));
  for (const quality of QUALITIES[format]) {
    const bytes = await encoder.lossyAtLeisure(format, quality, hasEdges);
    if ((await fidelityOf(firstFrame.raster, await firstFrame.readBack(bytes))).detail >= ENOUGH_DETAIL[kind])
      return bytes;
  }
  return undefined;
}
