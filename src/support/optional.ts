import { systemCode, ThumbwellError } from '../errors.ts';

/** Loads an optional dependency; when it is not installed, the error says what to install and why. */
export async function loadOptional<T>(name: string, purpose: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (error) {
    if (!systemCode(error)?.endsWith('MODULE_NOT_FOUND')) throw error;
    throw new ThumbwellError('bad_setting', `${purpose} needs an optional package: npm install ${name}`);
  }
}
