const WINDOW_MS = 10_000;
const LINES_PER_KEY = 30;
const LINES_IN_ALL = 300;

/** Keeps a flood from filling the disk through the log, or from hiding other peers' lines. */
export class LogThrottle {
  readonly #written = new Map<string, number>();
  #total = 0;
  #suppressed = 0;
  #windowEnd = -Infinity;

  /** Undefined if the line is to be dropped; else how many were dropped since the last one. */
  pass(key: string, now: number = performance.now()): number | undefined {
    if (now >= this.#windowEnd) {
      this.#windowEnd = now + WINDOW_MS;
      this.#written.clear();
      this.#total = 0;
    }
    const written = this.#written.get(key) ?? 0;
    if (written >= LINES_PER_KEY || this.#total >= LINES_IN_ALL) return void this.#suppressed++;
    this.#written.set(key, written + 1);
    this.#total++;
    const suppressed = this.#suppressed;
    this.#suppressed = 0;
    return suppressed;
  }
}
