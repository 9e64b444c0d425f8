/**
 * Gathers the items of many calls into one call of `run`, whose result they all get. `schedule` says when the batch
 * closes: `setImmediate` takes in a whole turn of the event loop, `process.nextTick` only what is ready to run now,
 * and a timer whatever comes until then.
 */
export function batched<Item, Result>(
  schedule: (close: () => void) => unknown,
  run: (items: Item[]) => Promise<Result>,
): (items: Item[]) => Promise<Result> {
  let open: { items: Set<Item>; result: Promise<Result> } | undefined;

  const start = (): NonNullable<typeof open> => {
    const items = new Set<Item>();
    const result = new Promise<Result>((resolve) =>
      schedule(() => {
        open = undefined;
        resolve(run([...items]));
      }),
    );
    return { items, result };
  };

  return (items) => {
    open ??= start();
    for (const item of items) open.items.add(item);
    return open.result;
  };
}
