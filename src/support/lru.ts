/** Options for an `LRUCache` of at most so many items. With its own `max`, it allocates every slot at the start. */
export function upTo(items: number): { maxSize: number; sizeCalculation(): number } {
  return { maxSize: items, sizeCalculation: () => 1 };
}
