// The child process of encoder-processes.ts. It encodes one picture at a time, and watches its own memory.
import { writeFileSync } from 'node:fs';
import sharp from 'sharp';
import { explain, ThumbwellError } from '../errors.ts';
import type { EncoderMessage } from './encoder-processes.ts';
import { type EncodeTask, runInPlace } from './in-place-task.ts';

const WATCH_MS = 20;

const say = (message: EncoderMessage): void => void process.send?.(message);

sharp.cache(false);
try {
  // If the machine runs out of memory, Linux then picks this process rather than the site's.
  writeFileSync('/proc/self/oom_score_adj', '1000');
} catch {
  // Other systems have no such file.
}
// `process.exit` would wait for the encoder.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
process.on('message', async (task: EncodeTask) => {
  const watch = setInterval(
    () => process.memoryUsage.rss() > task.budget && process.kill(process.pid, 'SIGKILL'),
    WATCH_MS,
  );
  try {
    say({ outcome: await runInPlace(task), rss: process.memoryUsage.rss() });
  } catch (error) {
    say(
      error instanceof ThumbwellError
        ? { code: error.code, message: error.message, cause: error.cause && explain(error.cause) }
        : { code: 'internal', message: explain(error) },
    );
  } finally {
    clearInterval(watch);
  }
});
say('ready');
