import { overlap } from "./paths.ts";

/** Makes checking and changing one step: changes to overlapping trees run in order of arrival. */
export class Turns {
  readonly #claims = new Set<{ paths: readonly string[]; done: Promise<void> }>();

  async take<T>(paths: readonly string[], change: () => Promise<T>): Promise<T> {
    const earlier = [...this.#claims]
      .filter((claim) => claim.paths.some((held) => paths.some((path) => overlap(path, held))));
    const { promise: done, resolve } = Promise.withResolvers<void>();
    const claim = { paths, done };
    this.#claims.add(claim);
    try {
      for (const other of earlier) await other.done;
      return await change();
    } finally {
      this.#claims.delete(claim);
      resolve();
    }
  }
}
