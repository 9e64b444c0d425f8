import { explain, hasCode } from '../errors.ts';
import { repeat } from '../support/time.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { Revalidator } from './revalidator.ts';
import { tierStates } from './status.ts';

const TIDY_MS = 60_000;

/** What every node does by itself, with or without a worker. All of it is safe to do on many nodes at once. */
export async function startUpkeep(engine: Engine): Promise<Revalidator> {
  const { lookup, metrics, log } = engine;
  const revalidator = new Revalidator(engine);
  engine.thumbnails.onUse = (source, entry) => revalidator.note(source, entry);
  engine.onClose(() => revalidator.stop());

  const onError = (error: unknown): void => {
    if (!hasCode(error, 'database_unavailable')) log.warn({ reason: explain(error) }, 'Tidying failed');
  };
  engine.onClose(repeat(TIDY_MS, () => tidy(engine), onError));

  metrics.gauge('tier_up', 'Whether each tier is in use.', 'tier', 'min', () =>
    Object.fromEntries(Object.entries(tierStates(engine)).map(([name, state]) => [name, Number(state === 'up')])),
  );
  metrics.gauge('render_queue', 'Renders, by state: running or waiting.', 'state', 'sum', () => ({
    running: engine.renderer.running,
    waiting: Math.max(0, engine.maker.pending - engine.renderer.running),
  }));

  await lookup.start();
  return revalidator;
}

async function tidy(engine: Engine): Promise<void> {
  await engine.lookup.leases.dropLapsed();
  await engine.lookup.invalidations.trim();
  for await (const page of engine.lookup.retired.duePages()) {
    if (engine.isClosing) return;
    await engine.sweeper.sweep(page);
  }
}
