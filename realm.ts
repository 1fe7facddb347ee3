/**
 * Realms: where users come from, and how their passwords are kept. Runs on Deno, Node and Bun.
 *
 * @module
 */

export { BasicRealm, type BasicRealmOptions, type BasicUser } from "./lib/realm/from_code.ts";
export { chainRealms, type Member as ChainMember } from "./lib/realm/chain.ts";
export { type HashOptions, hashPassword, type WritableScheme } from "./lib/realm/password.ts";
export { PasswordVerifier } from "./lib/realm/password_verifier.ts";
export type { ClientCertificate } from "./lib/net/connection.ts";
export type {
  DigestForm,
  KerberosName,
  Lookup,
  PasswordProof,
  PasswordUse,
  Principal,
  Realm,
  Refusal,
  ScramCredentials,
  ScramHash,
  ScramLookup,
  Verdict,
} from "./lib/realm/realm.ts";
