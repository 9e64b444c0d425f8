import type { Sharp } from 'sharp';
import { hasCode, ThumbwellError } from '../errors.ts';
import { withDeadline } from '../support/time.ts';

const LIMIT = '(limits.renderMs)';
const WALL_CLOCK = { factor: 10, leastMs: 10_000, mostMs: 86_400_000 };

/** An encode that was killed, or that the machine left no time or memory. That says nothing sure about the picture. */
export class Interrupted extends ThumbwellError {
  constructor(reason: string, cause?: unknown) {
    super('overloaded', `${reason}; it is tried again later`, cause);
  }
}

/** How long an encode in place may take to use `renderMs` of CPU time. Its priority is low, so it may get little of a core. */
export function wallClockMs(renderMs: number): number {
  return Math.min(Math.max(renderMs * WALL_CLOCK.factor, WALL_CLOCK.leastMs), WALL_CLOCK.mostMs);
}

/** The time that one render has left. */
export class Deadline {
  readonly #end: number;

  constructor(ms: number) {
    this.#end = Date.now() + ms;
  }

  /** Has sharp stop the pipeline when the time is up. */
  limit(image: Sharp): Sharp {
    const leftMs = this.#end - Date.now();
    if (leftMs <= 0) throw tooSlow();
    return image.timeout({ seconds: Math.min(3600, Math.ceil(leftMs / 1000)) });
  }

  /** For the user's own code, which cannot be stopped. We stop waiting for it, which frees its core. */
  race<T>(work: Promise<T>, subject: string): Promise<T> {
    return withDeadline(work, this.#end - Date.now(), () => tooSlow(subject));
  }
}

export function tooSlow(subject = 'The render'): ThumbwellError {
  return new ThumbwellError('over_limit', `${subject} took too long ${LIMIT}`);
}

export function isTooSlow(error: unknown): boolean {
  return hasCode(error, 'over_limit') && error.message.endsWith(LIMIT);
}
