import { createHash, randomBytes } from "node:crypto";
import { messageOf, OperatorError } from "../errors.ts";
import type { ClientCertificate } from "../net/connection.ts";
import { FailureCost } from "./failure_cost.ts";
import { type Derive, DIGEST_BYTES } from "./hash_job.ts";
import { Hasher } from "./hasher.ts";
import type {
  PasswordProof,
  Principal,
  Realm,
  Refusal,
  ScramCredentials,
  ScramHash,
  ScramLookup,
  Verdict,
} from "./realm.ts";
import { parsePlaintext } from "./schemes/plaintext.ts";
import { deriveScramKeys } from "./schemes/scram.ts";
import { ScramDecoys, type ScramParameters } from "./scram_decoys.ts";
import { canonicalSpelling, passwordProblem, spellingsOf } from "./spellings.ts";
import type { StoredPassword } from "./stored_password.ts";

export interface UserRecord {
  readonly name: string;
  readonly password?: StoredPassword;
  readonly roles: readonly string[];
  /** SHA-256 of each certificate's DER, as lower-case hex without colons. */
  readonly certFingerprints?: readonly string[];
}

export interface BasicRealmOptions {
  /**
   * Random bytes that outlive the process; the SCRAM salts of unknown names come from them.
   * Without, they come from the user list, and whoever guesses all of that can tell them apart.
   */
  readonly decoyKey?: Uint8Array;
  /** The realm closes it. */
  readonly hasher?: Pick<Hasher, "inTurn" | "close">;
}

/** A fixed list of users, held in memory. */
export class BasicRealm implements Realm {
  readonly #byName = new Map<string, UserRecord>();
  /** Null where several users differ only in case. */
  readonly #byFoldedName = new Map<string, UserRecord | null>();
  readonly #byFingerprint = new Map<string, UserRecord>();
  readonly #counts = { passwords: 0, plaintext: 0, scram: 0 };
  readonly #failureCost = new FailureCost();
  /** Stands in where there is no password, so that the same code runs. */
  readonly #unguessable = randomBytes(32).toString("base64");
  readonly #decoyPassword = parsePlaintext(this.#unguessable);
  readonly #decoys: ScramDecoys;
  readonly #hasher: Pick<Hasher, "inTurn" | "close">;

  private constructor(users: readonly UserRecord[], options: BasicRealmOptions) {
    for (const user of users) this.#add(user);
    const stored = users.flatMap(({ password }) => password?.scram ?? []);
    this.#decoys = new ScramDecoys(options.decoyKey ?? keyFromUserList(users), stored);
    this.#hasher = options.hasher ?? new Hasher();
  }

  /** Rejects with an `OperatorError` if two users share a name or a certificate. */
  static create(
    users: readonly UserRecord[],
    options: BasicRealmOptions = {},
  ): Promise<BasicRealm> {
    return Promise.try(() => new BasicRealm(users, options));
  }

  coverage(_proof: PasswordProof): "all" | "some" | "none" {
    const { passwords, plaintext, scram } = this.#counts;
    return plaintext + scram === 0 ? "none" : plaintext + scram === passwords ? "all" : "some";
  }

  async passwordMatch(name: string, password: string): Promise<Verdict> {
    const problem = passwordProblem(password);
    if (problem) return rejected(problem);
    const user = this.#find(name);
    const stored = user?.password ?? this.#decoyPassword;
    try {
      const spellings = await spellingsOf(password);
      const matched = this.#failureCost.isFree
        ? await this.#check(stored, spellings, noSlowHash)
        : await this.#hasher.inTurn((derive) => this.#check(stored, spellings, derive));
      if (!user?.password) return lacksPassword(user);
      return matched ? accepted(user) : rejected("wrong password");
    } catch (error) {
      return { kind: "unavailable", reason: messageOf(error) };
    }
  }

  userExists(name: string): Promise<Verdict> {
    const user = this.#find(name) ?? this.#byFoldedName.get(normalized(name).toLowerCase());
    return Promise.resolve(user ? accepted(user) : unknown("unknown user"));
  }

  async getScramCredentials(name: string, _hash: ScramHash): Promise<ScramLookup> {
    const user = this.#find(name);
    const { scram, plaintext } = user?.password ?? {};
    const decoy = this.#decoys.parametersFor(normalized(name));
    try {
      const made = await this.#makeScramKeys(scram ?? decoy, plaintext);
      return { kind: "found", credentials: scram ?? made, verdict: scramVerdict(user) };
    } catch (error) {
      return { kind: "unavailable", reason: messageOf(error) };
    }
  }

  authenticateCertificate({ fingerprint }: ClientCertificate): Promise<Verdict> {
    const user = this.#byFingerprint.get(fingerprint);
    return Promise.resolve(user ? accepted(user) : unknown("no user has this certificate"));
  }

  authorizeAs(principal: Principal, name: string): Promise<Verdict> {
    const isSelf = normalized(name) === normalized(principal.name);
    return Promise.resolve(
      isSelf ? { kind: "accepted", principal } : rejected("may not act as another user"),
    );
  }

  close(): Promise<void> {
    this.#hasher.close();
    return Promise.resolve();
  }

  #add(user: UserRecord): void {
    const name = normalized(user.name);
    if (this.#byName.has(name)) throw new OperatorError(`two users are named "${user.name}"`);
    this.#byName.set(name, user);
    const folded = name.toLowerCase();
    this.#byFoldedName.set(folded, this.#byFoldedName.has(folded) ? null : user);
    for (const fingerprint of user.certFingerprints ?? []) this.#addCertificate(user, fingerprint);
    if (user.password) this.#count(user.password);
  }

  #addCertificate(user: UserRecord, fingerprint: string): void {
    const owner = this.#byFingerprint.get(fingerprint) ?? user;
    if (owner !== user) {
      throw new OperatorError(`"${owner.name}" and "${user.name}" have the same cert-fingerprint`);
    }
    this.#byFingerprint.set(fingerprint, user);
  }

  #count({ job, plaintext, scram }: StoredPassword): void {
    this.#counts.passwords++;
    if (plaintext !== undefined) this.#counts.plaintext++;
    if (scram) this.#counts.scram++;
    if (job) this.#failureCost.include(job);
  }

  #find(name: string): UserRecord | undefined {
    return this.#byName.get(normalized(name));
  }

  async #check(stored: StoredPassword, spellings: Uint8Array[], derive: Derive): Promise<boolean> {
    for (const spelling of spellings) {
      if (await stored.matches(spelling, derive)) return true;
    }
    for (const job of this.#failureCost.remainderAfter(stored.job)) {
      for (const spelling of spellings) await derive(job, spelling);
    }
    return false;
  }

  /**
   * A plaintext user's keys have to be derived. If there is one such user, keys are derived for
   * every name and kept for none, or the time taken would tell the names apart.
   */
  async #makeScramKeys(
    { salt, iterations }: ScramParameters,
    plaintext: string = this.#unguessable,
  ): Promise<ScramCredentials> {
    if (this.#counts.plaintext === 0) {
      const size = DIGEST_BYTES["SHA-256"];
      return { salt, iterations, storedKey: randomBytes(size), serverKey: randomBytes(size) };
    }
    const password = await canonicalSpelling(plaintext);
    return await this.#hasher.inTurn((derive) =>
      deriveScramKeys(password, salt, iterations, derive)
    );
  }
}

/** The normal form of SASLprep (RFC 4013 §2.2), which a SCRAM client has already applied. */
function normalized(name: string): string {
  return name.normalize("NFKC");
}

/** Nothing that depends on a password goes in: a decoy salt would let anyone test guesses at it. */
function keyFromUserList(users: readonly UserRecord[]): Uint8Array {
  const hash = createHash("sha256").update(users.map(({ name }) => name).join("\0"));
  const salt = users.find(({ password }) => password?.job)?.password?.job?.salt;
  return hash.update(salt ?? "").digest();
}

function noSlowHash(): never {
  throw new Error("a stored password did not declare its slow hash");
}

function scramVerdict(user: UserRecord | undefined): Verdict {
  if (!user?.password) return lacksPassword(user);
  const { scram, plaintext, scheme } = user.password;
  return scram || plaintext ? accepted(user) : rejected(`a ${scheme} hash cannot serve SCRAM`);
}

function lacksPassword(user: UserRecord | undefined): Refusal {
  return user ? rejected("the user has no password") : unknown("unknown user");
}

function accepted({ name, roles }: UserRecord): Verdict {
  return { kind: "accepted", principal: { name, roles: new Set(roles) } };
}

function unknown(reason: string): Refusal {
  return { ...rejected(reason), unknownUser: true };
}

function rejected(reason: string): Refusal {
  return { kind: "rejected", reason };
}
