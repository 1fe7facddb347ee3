import { randomBytes } from "node:crypto";
import { inBatches, type Store, unanswered } from "./store.ts";

/** Beyond this, places given up in an outage are left to run out. */
const MAX_UNRELEASED = 50_000;

/** One place in one of Redis's sets of leases. */
export interface Lease {
  key: string;
  readonly id: string;
  /** Works `key` out anew. */
  locate(): string;
}

export function newLease(id: string, locate: () => string): Lease {
  return { key: locate(), id, locate };
}

/** The places that this node holds. Redis keeps them only while the node renews them. */
export class Leases {
  readonly #node = randomBytes(9).toString("base64url");
  readonly #held = new Set<Lease>();
  readonly #unreleased = new Set<Lease>();
  #issued = 0;

  constructor(private readonly store: Store) {}

  newId(): string {
    return this.#node + (this.#issued++).toString(36);
  }

  hold(leases: readonly Lease[]): void {
    for (const lease of leases) this.#held.add(lease);
  }

  /** Stops renewing, for a caller whose own script gives the places back. */
  drop(leases: readonly Lease[]): void {
    for (const lease of leases) this.#held.delete(lease);
  }

  /** Gives back places that share a slot: now, or else with the next renewal. */
  async release(leases: readonly Lease[]): Promise<void> {
    this.drop(leases);
    if (await this.#send("releaseLeases", leases).catch(unanswered)) return;
    for (const lease of leases) {
      if (this.#unreleased.size < MAX_UNRELEASED) this.#unreleased.add(lease);
    }
  }

  /** Makes Redis agree with what this node holds. */
  async renew(): Promise<void> {
    await inBatches(this.#unreleased, keyOf, async (batch) => {
      await this.#send("releaseLeases", batch);
      for (const lease of batch) this.#unreleased.delete(lease);
    });
    // Looked at again, or one released while its batch waited would come back.
    await inBatches(
      this.#held,
      keyOf,
      (batch) => this.#send("renewLeases", batch.filter((lease) => this.#held.has(lease))),
    );
  }

  /** For when the names of keys have changed. The old places run out. */
  relocate(): void {
    for (const lease of this.#held) lease.key = lease.locate();
  }

  async releaseAll(): Promise<void> {
    await inBatches(this.#held, keyOf, (batch) => this.release(batch));
  }

  async #send(script: "renewLeases" | "releaseLeases", leases: readonly Lease[]): Promise<true> {
    await this.store.call(script, leases.map(keyOf), { leases: leases.map(({ id }) => id) });
    return true;
  }
}

function keyOf({ key }: Lease): string {
  return key;
}
