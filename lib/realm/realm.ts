import type { ClientCertificate } from "../net/connection.ts";

/** Someone whose identity is established. */
export interface Principal {
  /** The one canonical name, used for the mailbox, roles and limits. */
  readonly name: string;
  readonly roles: ReadonlySet<string>;
}

/** A "no". The reason is for the log alone. `unavailable` is never held against the client. */
export interface Refusal {
  readonly kind: "rejected" | "unavailable";
  readonly reason: string;
}

export type Verdict = { readonly kind: "accepted"; readonly principal: Principal } | Refusal;

export type ScramHash = "SHA-256";

/** RFC 5802 §3. */
export interface ScramCredentials {
  readonly salt: Uint8Array;
  readonly iterations: number;
  readonly storedKey: Uint8Array;
  readonly serverKey: Uint8Array;
}

/**
 * A user's SCRAM keys, and the verdict that a valid proof earns. Where the user is unknown or has
 * no such keys, the verdict is a rejection and the keys are a stable, lifelike decoy.
 */
export type ScramLookup =
  | { readonly kind: "found"; readonly credentials: ScramCredentials; readonly verdict: Verdict }
  | { readonly kind: "unavailable"; readonly reason: string };

/** A way of checking a password that works only if it is stored in a suitable form. */
export type PasswordProof = `SCRAM-${ScramHash}`;

/** A source of users. Every capability is optional. */
export interface Realm {
  /** Whether the realm can check this proof for all, some or none of its password users. */
  coverage?(proof: PasswordProof): "all" | "some" | "none";
  /** An unknown user and a wrong password take the same time. */
  passwordMatch?(user: string, password: string): Promise<Verdict>;
  /** Finds a user without proving anything, as for a mail recipient. */
  userExists?(user: string): Promise<Verdict>;
  getScramCredentials?(user: string, hash: ScramHash): Promise<ScramLookup>;
  authenticateCertificate?(certificate: ClientCertificate): Promise<Verdict>;
  /** The principal that `principal` becomes by asking to act as `user`. Default: only oneself. */
  authorizeAs?(principal: Principal, user: string): Promise<Verdict>;
  close?(): Promise<void>;
}
