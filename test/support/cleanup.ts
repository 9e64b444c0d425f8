import { chmod, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Things to undo, last first. */
export class Cleanup {
  #steps = [];

  add(step) {
    this.#steps.push(step);
  }

  async run() {
    const errors = [];
    for (const step of this.#steps.splice(0).reverse()) {
      try {
        await step();
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors[0];
  }
}

export const perTest = new Cleanup();
export const perFile = new Cleanup();

export async function tempFolder(cleanup = perTest) {
  const folder = await mkdtemp(join(tmpdir(), 'thumbwell-test-'));
  await chmod(folder, 0o755); // when we are root, the servers run as another user
  cleanup.add(() => rm(folder, { recursive: true, force: true, maxRetries: 3 }));
  return folder;
}
