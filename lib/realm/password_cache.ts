import { createHmac, randomBytes } from "node:crypto";
import type { Clock } from "../clock.ts";
import { RecentTable } from "../guard/recent_table.ts";
import { wrapRealm } from "./capabilities.ts";
import type { Realm, Verdict } from "./realm.ts";

/** A few megabytes. A check that is pushed out is merely made again. */
export const MAX_CACHED_CHECKS = 10_000;
const KEY_BYTES = 32;

interface Success {
  readonly verdict: Extract<Verdict, { kind: "accepted" }>;
  /** The HMAC of the canonical name and the password. */
  readonly secret: string;
  /** When the check began, and how many had begun before it. */
  readonly at: number;
  readonly serial: number;
}

/** All that `clear` forgets. A check under way writes to the memory in which it began. */
class Memory {
  readonly byCheck = new RecentTable<Success>(MAX_CACHED_CHECKS, () => 1);
  readonly latestByUser = new RecentTable<Success>(MAX_CACHED_CHECKS, () => 1);
  readonly underWay = new Map<string, Promise<Verdict>>();
}

/** Remembers successful password checks for a short time. It holds HMACs, never a password. */
export class PasswordCache {
  /** The realm that was given, with its password checks cached. */
  readonly realm: Realm;
  readonly #key = randomBytes(KEY_BYTES);
  #memory = new Memory();
  #checks = 0;

  constructor(realm: Realm, private readonly lifetimeMs: number, private readonly clock: Clock) {
    this.realm = wrapRealm(realm, (inner) => ({
      passwordMatch: (user, password, use) => {
        const key = this.#hmac(user, password, use?.protocol);
        return this.#recall(key) ??
          this.#check(key, password, () => inner.passwordMatch(user, password, use));
      },
    }));
  }

  /** Forgets every check, also those still under way. Call it when the users change. */
  clear(): void {
    this.#memory = new Memory();
  }

  #recall(key: string): Promise<Verdict> | undefined {
    const { byCheck, latestByUser, underWay } = this.#memory;
    const success = byCheck.get(key);
    if (!success) return underWay.get(key);
    const age = this.clock.now() - success.at;
    const isCurrent = latestByUser.get(success.verdict.principal.name)?.secret === success.secret;
    if (isCurrent && age >= 0 && age < this.lifetimeMs) return Promise.resolve(success.verdict);
    byCheck.delete(key);
    return underWay.get(key);
  }

  #check(key: string, password: string, ask: () => Promise<Verdict>): Promise<Verdict> {
    const { byCheck, latestByUser, underWay } = this.#memory;
    const began = { at: this.clock.now(), serial: this.#checks++ };
    const check = ask().then((verdict) => {
      if (verdict.kind !== "accepted") return verdict;
      const { name } = verdict.principal;
      const success = { ...began, verdict, secret: this.#hmac(name, password) };
      byCheck.set(key, success);
      // A slow check of the old password must not displace the new one.
      if ((latestByUser.get(name)?.serial ?? -1) < began.serial) latestByUser.set(name, success);
      return verdict;
    }).finally(() => underWay.delete(key));
    underWay.set(key, check);
    return check;
  }

  #hmac(...parts: (string | undefined)[]): string {
    return createHmac("sha256", this.#key).update(JSON.stringify(parts)).digest("base64");
  }
}
