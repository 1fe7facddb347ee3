import { Code, ConnectionError } from "./errors.ts";
import { IDLE_WORK, IDLE_WORK_BYTES } from "./limits.ts";

/** Counts what a client sends that serves no request (RFC 9114 §10.5). */
export class IdleWork {
  #left: number = IDLE_WORK.allowance;

  earn(): void {
    this.#left = Math.min(this.#left + IDLE_WORK.perRequest, IDLE_WORK.allowance);
  }

  charge(bytes = 0): void {
    this.#left -= 1 + Math.floor(bytes / IDLE_WORK_BYTES);
    if (this.#left < 0) throw new ConnectionError(Code.excessiveLoad, "too much without purpose");
  }
}
