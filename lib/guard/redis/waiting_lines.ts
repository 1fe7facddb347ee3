/** Attempts that end on another node send no word, so the first in a line asks this often. */
const POLL_MS = 50;

interface Line {
  /** Settles when the last in line has left it. */
  last: Promise<unknown>;
  wake?: () => void;
}

/** The attempts of this node that wait for a counter. Only the first of each line asks Redis. */
export class WaitingLines {
  readonly #lines = new Map<string, Line>();

  has(counter: string): boolean {
    return this.#lines.has(counter);
  }

  /** Once first in line, repeats `ask` until it has an answer. */
  async wait<Answer>(counter: string, ask: () => Promise<Answer | undefined>): Promise<Answer> {
    const line = this.#lines.get(counter) ?? { last: Promise.resolve() };
    this.#lines.set(counter, line);
    const answer = line.last.then(() => poll(line, ask));
    const left = line.last = answer.catch(() => {});
    try {
      return await answer;
    } finally {
      if (line.last === left) this.#lines.delete(counter);
    }
  }

  /** An attempt on this counter has ended. */
  wake(counter: string): void {
    this.#lines.get(counter)?.wake?.();
  }
}

async function poll<Answer>(line: Line, ask: () => Promise<Answer | undefined>): Promise<Answer> {
  while (true) {
    // Made before asking, so that an attempt that ends meanwhile is not missed.
    const { promise: woken, resolve: wake } = Promise.withResolvers<void>();
    line.wake = wake;
    const answer = await ask();
    if (answer !== undefined) return answer;
    const timer = setTimeout(wake, POLL_MS);
    await woken;
    clearTimeout(timer);
  }
}
