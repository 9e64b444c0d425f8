import { expect, test } from 'vitest';
import { ThumbwellError } from '../../dist/src/errors.js';
import { Shutdown } from '../../dist/src/support/shutdown.js';
import { Worker } from '../../dist/src/tasks/worker.js';

test('a job that the shutdown refuses goes back on the queue, even while a later part is slow to close', async () => {
  const [shutdown, recorded, sent] = [new Shutdown(), [], []];
  const message = { task: 1, items: [{ position: 0, jobs: [{ source: 'cat.jpg', steps: [] }] }] };
  const messages = [message];
  const queue = {
    tasks: {
      isWanted: async () => true,
      states: async () => new Map(),
      record: async (...args) => recorded.push(args),
    },
    send: async (_name, data) => sent.push(data),
    take: async (name, handle) => name === 'warm' && messages.length > 0 && handle(messages.pop()).then(() => true),
  };
  let isWaiting = false;
  // As the scheduler does with a job that waits for a core.
  const inBackground = () =>
    new Promise((_resolve, reject) => {
      isWaiting = true;
      shutdown.signal.addEventListener('abort', () =>
        reject(new ThumbwellError('overloaded', 'Thumbwell is shutting down')),
      );
    });
  const [revalidator, monitor] = [{ lookUp: async () => new Map() }, { faults: { report: () => undefined } }];
  new Worker({ revalidator, findOrMake: { inBackground }, monitor, shutdown, renders: 1 }, queue);
  shutdown.add(() => new Promise(setImmediate));
  await expect.poll(() => isWaiting).toBe(true);

  await shutdown.run();
  expect({ recorded, sent }).toEqual({ recorded: [], sent: [message] });
});
