import type { Channel } from "./login.ts";

interface Round {
  readonly id: string;
  readonly user: string | undefined;
  readonly mechanisms: Set<string>;
}

/**
 * Some clients try one password with every mechanism on offer. Proofs do not show that it is the
 * same password, so one slip of the finger would bring a lockout. The proofs of a round (one
 * connection, one name, no mechanism twice) therefore count as a single guess.
 */
export class Rounds {
  readonly #current = new WeakMap<Channel, Round>();

  /** A stand-in for the secret, equal for all the proofs of a round. */
  join(channel: Channel, mechanism: string, user: string | undefined): string {
    let round = this.#current.get(channel);
    if (!round || round.user !== user || round.mechanisms.has(mechanism)) {
      round = { id: crypto.randomUUID(), user, mechanisms: new Set() };
      this.#current.set(channel, round);
    }
    round.mechanisms.add(mechanism);
    return round.id;
  }
}
