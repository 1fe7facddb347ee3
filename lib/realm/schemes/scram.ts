import { createHash, createHmac } from "node:crypto";
import { encodeBase64, equalSecrets } from "../../bytes.ts";
import { type Derive, DIGEST_BYTES, type Pbkdf2Job } from "../hash_job.ts";
import type { ScramCredentials } from "../realm.ts";
import type { StoredPassword } from "../stored_password.ts";
import { type Bounds, decodeField, malformed, randomSalt, within } from "./fields.ts";
import { PBKDF2_ROUNDS } from "./pbkdf2.ts";

const SCHEME = "SCRAM-SHA-256";
const KEY_BYTES = DIGEST_BYTES["SHA-256"];
/** RFC 7677 §4 sets the floor. */
const ITERATIONS: Bounds = { min: 4096, max: PBKDF2_ROUNDS.max };
/** The client repeats this work at every SCRAM login, and some refuse much more. */
const DEFAULT_ITERATIONS = 210_000;

/** Dovecot's form: `ITERATIONS,SALT,STOREDKEY,SERVERKEY`. */
export function parseScram(text: string): StoredPassword {
  const [, count, ...fields] = /^(\d+),([^,]+),([^,]+),([^,]+)$/.exec(text) ?? [];
  const [salt, storedKey, serverKey] = fields.map(decodeField);
  if (!salt || storedKey?.length !== KEY_BYTES || serverKey?.length !== KEY_BYTES) {
    return malformed(`{${SCHEME}}`);
  }
  const iterations = checkedIterations(Number(count));
  return {
    scheme: SCHEME,
    strength: "slow",
    job: jobFor(salt, iterations),
    scram: { salt, iterations, storedKey, serverKey },
    async matches(password, derive): Promise<boolean> {
      const actual = await deriveScramKeys(password, salt, iterations, derive);
      return equalSecrets(actual.storedKey, storedKey);
    },
  };
}

export async function writeScram(
  password: Uint8Array,
  derive: Derive,
  iterations: number = DEFAULT_ITERATIONS,
): Promise<string> {
  const keys = await deriveScramKeys(password, randomSalt(), checkedIterations(iterations), derive);
  const fields = [keys.salt, keys.storedKey, keys.serverKey].map(encodeBase64);
  return `{${SCHEME}}${iterations},${fields.join(",")}`;
}

/** RFC 5802 §3. */
export async function deriveScramKeys(
  password: Uint8Array,
  salt: Uint8Array,
  iterations: number,
  derive: Derive,
): Promise<ScramCredentials> {
  const salted = await derive(jobFor(salt, iterations), password);
  const keyFor = (label: string): Uint8Array => createHmac("sha256", salted).update(label).digest();
  const storedKey = createHash("sha256").update(keyFor("Client Key")).digest();
  return { salt, iterations, storedKey, serverKey: keyFor("Server Key") };
}

function jobFor(salt: Uint8Array, rounds: number): Pbkdf2Job {
  return { kind: "pbkdf2", hash: "SHA-256", salt, rounds, keyBytes: KEY_BYTES };
}

function checkedIterations(iterations: number): number {
  return within(`the {${SCHEME}} iteration count`, iterations, ITERATIONS);
}
