/** Groups items in order. As with PyTorch's buckets, a group closes once it has reached its cap, so it may overshoot. */
export function packInOrder<T>(
  items: readonly T[],
  sizeOf: (item: T) => number,
  capOf: (index: number) => number,
): T[][] {
  const groups: T[][] = [];
  let room = 0;
  for (const item of items) {
    if (room <= 0) {
      room = capOf(groups.length);
      groups.push([]);
    }
    groups.at(-1)!.push(item);
    room -= sizeOf(item);
  }
  return groups;
}
