import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import type { Login, Timing } from "./login_timer.ts";
import { type Site, VISITORS } from "./site.ts";

/** Keeps each address under the rate limit, however fast a login is. */
const PAUSE_MS = 70;

export const LOGIN_KINDS = ["cached password", "known address", "first login"] as const;
type LoginKind = typeof LOGIN_KINDS[number];
export type Timings = Record<LoginKind, Timing[]>;

export function noTimings(): Timings {
  return { "cached password": [], "known address": [], "first login": [] };
}

/** By nearest rank: of fewer than 100 logins, the slowest. */
export function percentile(timings: readonly Timing[], share: number): number {
  const sorted = timings.map(({ ms }) => ms).sort((a, b) => a - b);
  return sorted[Math.ceil(sorted.length * share) - 1] ?? NaN;
}

/** IMAP logins with the right password, each timed from before TCP to the tagged OK. */
export class HonestLogins {
  readonly #timer = new Worker(new URL("./login_timer.ts", import.meta.url));
  #count = 0;

  constructor(private readonly site: Site) {}

  /** Logs in once in each way, and goes on doing so until `seconds` have passed. */
  async measure(seconds: number, timings: Timings): Promise<void> {
    const { caPem, password } = this.site;
    const port = this.site.port("imap", true);
    const due = performance.now() + seconds * 1000;
    do {
      for (const kind of LOGIN_KINDS) {
        this.#timer.postMessage({ port, caPem, password, ...this.#next(kind) } satisfies Login);
        timings[kind].push((await once(this.#timer, "message"))[0]);
        await sleep(PAUSE_MS);
      }
    } while (performance.now() < due);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#timer.terminate();
  }

  #next(kind: LoginKind): Pick<Login, "user" | "from"> {
    if (kind === "cached password") return { user: "alice", from: "127.102.0.1" };
    const count = this.#count++;
    const user = `visitor${count % VISITORS}`;
    // In the very /24 that guesses come from.
    if (kind === "known address") return { user, from: "127.1.0.200" };
    return { user, from: `127.103.${(count >> 7) & 255}.${1 + (count & 127)}` };
  }
}
