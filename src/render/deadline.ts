import type { Sharp } from 'sharp';
import { hasCode, ThumbwellError } from '../errors.ts';
import { withDeadline } from '../support/time.ts';

const LIMIT = '(limits.renderMs)';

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
