import type { Clock } from "../clock.ts";
import type { SharedRedis } from "../redis/shared.ts";
import type { Logger } from "../telemetry/logger.ts";
import { MemoryLimiterState } from "./memory_state.ts";

export interface SharedLimiterOptions {
  readonly clock: Clock;
  readonly log: Logger;
  /** The same on all nodes. */
  readonly digestKey: Uint8Array;
}

/** The limiter state of one node among several. So far it keeps only the node's own limits. */
export class SharedLimiterState extends MemoryLimiterState {
  override readonly digestKey: Uint8Array;

  constructor(_redis: SharedRedis, { clock, digestKey }: SharedLimiterOptions) {
    super(clock);
    this.digestKey = digestKey;
  }

  close(): Promise<void> {
    return Promise.resolve();
  }
}
