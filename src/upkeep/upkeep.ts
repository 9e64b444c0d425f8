import { repeat } from '../support/time.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { RECIPE_SECONDS } from './collect.ts';
import { Revalidator } from './revalidator.ts';
import { tierStates } from './status.ts';

const TIDY_MS = 60_000;
const TRIM_MS = 3_600_000;

/** What every node does by itself, with or without a worker. All of it is safe to do on many nodes at once. */
export async function startUpkeep(engine: Engine): Promise<Revalidator> {
  const { lookup, metrics, faults } = engine;
  const revalidator = new Revalidator(engine);
  engine.thumbnails.onUse = (source, entry) => revalidator.note(source, entry);
  engine.onClose(() => revalidator.stop());

  const trimTables = (): Promise<void> => faults.survive('upkeep', trim(engine));
  engine.onClose(repeat(TIDY_MS, () => faults.survive('upkeep', tidy(engine))));
  engine.onClose(repeat(TRIM_MS, trimTables));

  metrics.gauge('tier_up', 'Whether each tier is in use.', 'tier', 'min', () =>
    Object.fromEntries(Object.entries(tierStates(engine)).map(([name, state]) => [name, Number(state === 'up')])),
  );
  metrics.gauge('render_queue', 'Renders, by state: running or waiting.', 'state', 'sum', () => ({
    running: engine.renderer.running,
    waiting: Math.max(0, engine.maker.pending - engine.renderer.running),
  }));

  await lookup.start();
  // Also at the start, since a process may not live for an hour. Closing does not wait for it.
  void trimTables();
  return revalidator;
}

async function tidy(engine: Engine): Promise<void> {
  await engine.lookup.leases.dropLapsed();
  for await (const page of engine.lookup.retired.duePages()) {
    if (engine.isClosing) return;
    await engine.sweeper.sweep(page);
  }
}

/** Every table that only grows is cut back here. */
async function trim({ lookup, imports }: Engine): Promise<void> {
  await lookup.invalidations.trim();
  await lookup.retired.dropRecipes(RECIPE_SECONDS, false);
  await imports.trimPurgeNotes();
}
