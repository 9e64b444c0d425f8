import type { Job } from '../job/job.ts';
import { operationsFor, type Size } from './geometry.ts';
import type { Header } from './header.ts';

const SIDE = 2048;
/** Nearer to the master's own size than this, scaling twice would show. */
const LARGEST_SHARE = 0.75;
const LARGE_PIXELS = 8e6;
const SMALL_PIXELS = 1e6;
/** A JPEG master has this quality, and so does not serve a job that asks for nearly as much. */
export const MASTER_QUALITY = 96;
const HIGHEST_QUALITY = 85;

export function masterJob(source: string): Job {
  return { source, steps: [{ op: 'resize', width: SIDE, height: SIDE, fit: 'inside' }], master: true };
}

/** An ordinary JPEG gets none: it shrinks as it is decoded, so a master would save less than it costs. */
export function deservesMaster({ format, width, height, animation }: Header, isFar: boolean): boolean {
  if (animation || width * height < SMALL_PIXELS || ['svg', 'gif', 'avif'].includes(format)) return false;
  return isFar || format === 'heic' || (format !== 'jpeg' && width * height >= LARGE_PIXELS);
}

/** Whether a master could serve this job at all. */
export function startsByScaling({ steps: [first], frame, master }: Job): boolean {
  return first?.op === 'resize' && frame === undefined && !master;
}

/** Whether the job's result is as good from this master as from the source. */
export function masterSuits(job: Job, master: Size & { isLossless: boolean }, sourceSize: Size): boolean {
  const [first] = job.steps;
  const [scale] = first && startsByScaling(job) ? operationsFor(first, sourceSize, false) : [];
  if (scale?.op !== 'scale' || Math.max(scale.width / master.width, scale.height / master.height) > LARGEST_SHARE)
    return false;
  return master.isLossless || (job.format !== 'png' && (job.quality ?? 0) <= HIGHEST_QUALITY);
}
