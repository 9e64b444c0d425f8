import { expect, test } from 'vitest';
import { Monitor } from '../../dist/src/support/monitor.js';
import { skipAhead } from './clock.ts';
import { ADMIN, createWorld, startLibrary } from './world.ts';

test('the levels of the budgets are in /metrics, and an idle node has them at zero', async () => {
  const site = await startLibrary(await createWorld());
  await site.image('cat.jpg', { w: 40 });
  const lines = async (name) =>
    (await site.get('/metrics', { headers: ADMIN })).text.match(new RegExp(`^thumbwell_${name}.*`, 'gm'));
  expect(await lines('budget_limit')).toContain('thumbwell_budget_limit{budget="uploads"} 64');
  await expect.poll(async () => (await lines('budget_used')).filter((line) => !line.endsWith(' 0'))).toEqual([]);
});

test.each([
  ['stays full is a fault', { used: 2, isMoving: false }, ['budget']],
  ['is full but moving is none', { used: 2, isMoving: true }, []],
  ['has room is none', { used: 1, isMoving: false }, []],
])('a budget that %s', (_, { used, isMoving }, parts) => {
  const { budgets, faults } = new Monitor({ debug() {}, info() {}, warn() {}, error() {} });
  let returns = 0;
  budgets.watch('slots', () => ({ used, limit: 2, returns: isMoving ? returns++ : 0 }));
  budgets.check();
  skipAhead(100_000);
  budgets.check();
  expect(faults.active).toEqual([]);
  skipAhead(20_000);
  budgets.check();
  expect(faults.active.map(({ part }) => part)).toEqual(parts);
});
