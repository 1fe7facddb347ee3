// The one thing that all trees of a process have in common, as they have the disk in common.
// It holds nothing of any server's: another's change can only make a cache look again.
let count = 0;

/** Differs from an earlier result if any tree of this process has been changed since. */
export function changeCount(): number {
  return count;
}

/** Counts `change` before its caller hears of it. One that fails may have got halfway. */
export function counted<T>(change: Promise<T>): Promise<T> {
  return change.finally(() => count++);
}
