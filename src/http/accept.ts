import type { Job } from '../job/job.ts';
import { mayBeAnimated } from '../job/source.ts';

/**
 * What `format=auto` means for this `Accept` header. AVIF and WebP count only when they are named, because
 * browsers that cannot show them send wildcards too. AVIF would lose an animation, so it needs a still source.
 */
export function negotiate(accept: string, source: string): Job['format'] {
  const weights = weightsIn(accept);
  const classic = (type: string): number => weights.get(type) ?? weights.get('image/*') ?? weights.get('*/*') ?? 0;
  const [jpeg, png] = [classic('image/jpeg'), classic('image/png')];
  const webp = weights.get('image/webp') ?? 0;
  const avif = mayBeAnimated(source) ? 0 : (weights.get('image/avif') ?? 0);

  const best = Math.max(avif, webp, jpeg, png);
  if (best === 0) return 'classic';
  if (avif === best) return 'avif';
  if (webp === best) return 'webp';
  if (jpeg === png) return 'classic';
  return jpeg === best ? 'jpeg' : 'png';
}

/** The modern formats that the header names and does not refuse. */
export function namedFormats(accept: string): ('avif' | 'webp')[] {
  const weights = weightsIn(accept);
  return (['avif', 'webp'] as const).filter((format) => weights.get(`image/${format}`));
}

function weightsIn(accept: string): Map<string, number> {
  return new Map(accept.toLowerCase().split(',').map(readRange));
}

function readRange(range: string): [type: string, weight: number] {
  const weight = Number(/;\s*q\s*=\s*([\d.]+)/.exec(range)?.[1] ?? 1);
  return [range.split(';', 1).join().trim(), Math.min(1, weight || 0)];
}
