import type { Clock } from "../clock.ts";
import { RecentTable } from "../guard/recent_table.ts";
import { surroundingsOf } from "../net/address.ts";

const HALF_LIFE_MS = 10 * 60_000;
/** Typing mistakes, and the connections that a mail program opens at once. */
const FORGIVEN_DOUBTS = 5;
/** For each table. What is pushed out costs only a place in a queue. */
const MAX_REMEMBERED = 50_000;

/** Logins that have begun and not succeeded, as counted at a certain time. */
interface Doubts {
  readonly count: number;
  readonly at: number;
}

/**
 * How likely a login is to be a guess, which decides who waits when hashing is scarce. It goes by
 * addresses alone, so that no wait can tell whether a name exists.
 */
export class Suspicions {
  readonly #doubts = new RecentTable<Doubts>(MAX_REMEMBERED, () => 1);
  /** Apart, so that guesses from many addresses cannot push these out. */
  readonly #hasLoggedIn = new RecentTable<true>(MAX_REMEMBERED, () => 1);

  constructor(private readonly clock: Clock) {}

  /** Counts a login as doubtful until it succeeds. Returns the suspicion from before; 0 is none. */
  begin(address: string): number {
    const places = surroundingsOf(address);
    const counts = places.map((place) => this.#add(place, 1));
    const suspicion = this.#hasLoggedIn.get(places[0])
      ? counts[0]! - FORGIVEN_DOUBTS
      : counts.reduce((sum, count) => sum + count);
    return Math.max(0, Math.round(suspicion));
  }

  succeed(address: string): void {
    const [subscriber, ...networks] = surroundingsOf(address);
    this.#hasLoggedIn.set(subscriber, true);
    this.#doubts.delete(subscriber);
    for (const network of networks) this.#add(network, -1);
  }

  /** Returns the count from before the change. */
  #add(place: string, change: number): number {
    const now = this.clock.now();
    const { count = 0, at = now } = this.#doubts.get(place) ?? {};
    const faded = count / 2 ** (Math.max(0, now - at) / HALF_LIFE_MS);
    if (faded + change > 0) this.#doubts.set(place, { count: faded + change, at: now });
    else this.#doubts.delete(place);
    return faded;
  }
}
