import { availableParallelism } from "node:os";
import type { Argon2Job, Derive, HashJob, Pbkdf2Job } from "./hash_job.ts";
import { HashThread } from "./hash_thread.ts";

export interface HasherLimits {
  /** Web Crypto shares its threads with file I/O, so hashing may take only a few. */
  readonly running: number;
  readonly waiting: number;
}

const MAX_RUNNING = 4;
/** At a tenth of a second each, the last in line is served before its client gives up. */
const MAX_WAITING = 256;

/** Runs slow hashes off the event loop, behind a bounded queue. */
export class Hasher {
  readonly #thread = new HashThread();
  readonly #waiting: PromiseWithResolvers<void>[] = [];
  #running = 0;
  #closed = false;

  constructor(
    private readonly limits: HasherLimits = {
      running: Math.min(
        globalThis.navigator?.hardwareConcurrency ?? availableParallelism(),
        MAX_RUNNING,
      ),
      waiting: MAX_WAITING,
    },
  ) {}

  /**
   * Runs `task` when its turn comes; rejects if the queue is full. A login takes one turn for all
   * of its hashes, so that its time in the queue says nothing about how many there were.
   */
  async inTurn<T>(task: (derive: Derive) => Promise<T>): Promise<T> {
    await this.#enter();
    try {
      return await task((job, password) => this.#derive(job, password));
    } finally {
      const next = this.#waiting.shift();
      if (next) next.resolve();
      else this.#running--;
    }
  }

  close(): void {
    this.#closed = true;
    this.#thread.close();
    for (const turn of this.#waiting.splice(0)) turn.reject(new Error("hashing has stopped"));
  }

  async #enter(): Promise<void> {
    if (this.#closed) throw new Error("hashing has stopped");
    if (this.#running < this.limits.running) {
      this.#running++;
      return;
    }
    if (this.#waiting.length >= this.limits.waiting) {
      throw new Error("too many passwords are waiting to be checked");
    }
    const turn = Promise.withResolvers<void>();
    this.#waiting.push(turn);
    await turn.promise;
  }

  #derive(job: HashJob, password: Uint8Array): Promise<Uint8Array> {
    if (job.kind === "pbkdf2") return pbkdf2(job, password);
    // Only Deno's Web Crypto is sure to have Argon2.
    if (job.kind === "argon2" && "Deno" in globalThis) return argon2(job, password);
    // Copied: posting a view would send the whole pool of memory behind it.
    const salt = new Uint8Array(job.salt);
    return this.#thread.run({ job: { ...job, salt }, password: new Uint8Array(password) });
  }
}

function pbkdf2(job: Pbkdf2Job, password: Uint8Array): Promise<Uint8Array> {
  const algorithm = { name: "PBKDF2", hash: job.hash, salt: job.salt, iterations: job.rounds };
  return deriveBytes("raw", algorithm, password, job.keyBytes);
}

function argon2(job: Argon2Job, password: Uint8Array): Promise<Uint8Array> {
  const { variant: name, salt: nonce, memoryKiB: memory, passes, lanes: parallelism } = job;
  const algorithm = { name, nonce, memory, passes, parallelism };
  return deriveBytes("raw-secret", algorithm, password, job.keyBytes);
}

async function deriveBytes(
  format: "raw" | "raw-secret",
  algorithm: Algorithm,
  password: Uint8Array,
  length: number,
): Promise<Uint8Array> {
  const secret = new Uint8Array(password);
  // The runtime knows "raw-secret", but its type declarations do not.
  const key = await crypto.subtle.importKey(format as "raw", secret, algorithm.name, false, [
    "deriveBits",
  ]);
  return new Uint8Array(await crypto.subtle.deriveBits(algorithm, key, length * 8));
}
