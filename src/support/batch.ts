/**
 * Gathers the items of many calls into one call of `run`, whose result they all get. `schedule` says when the batch
 * closes: `setImmediate` takes in a whole turn of the event loop, `process.nextTick` only what is ready to run now,
 * and a timer whatever comes until then. Once a batch holds `maxItems`, the next begins, and runs after it.
 */
export function batched<Item, Result>(
  schedule: (close: () => void) => unknown,
  run: (items: Item[]) => Promise<Result>,
  maxItems = Number.POSITIVE_INFINITY,
): (items: Item[]) => Promise<Result> {
  let open: { items: Set<Item>; result: Promise<Result> } | undefined;

  const start = (full?: Promise<Result>): NonNullable<typeof open> => {
    const items = new Set<Item>();
    const result = new Promise<Result>((resolve) => {
      const close = (): void => {
        if (open?.items === items) open = undefined;
        resolve(run([...items]));
      };
      if (full) full.then(close, close);
      else schedule(close);
    });
    return { items, result };
  };

  return (items) => {
    if (!open || open.items.size >= maxItems) open = start(open?.result);
    for (const item of items) open.items.add(item);
    return open.result;
  };
}
