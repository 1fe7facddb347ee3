import { apop } from "./apop.ts";
import { cramMd5 } from "./cram_md5.ts";
import { digestMd5 } from "./digest_md5.ts";
import { external } from "./external.ts";
import { gssapi } from "./gssapi.ts";
import { login } from "./login.ts";
import type { LoginCommand, Mechanism } from "./mechanism.ts";
import { oauthBearer } from "./oauthbearer.ts";
import { plain } from "./plain.ts";
import { scram, scramPlus } from "./scram.ts";
import { xoauth2 } from "./xoauth2.ts";

const SCRAM_HASHES = ["SHA-512", "SHA-256", "SHA-1"] as const;

/** Every mechanism, strongest first: the order in which they are offered by default. */
export const MECHANISMS: readonly Mechanism[] = [
  external,
  gssapi,
  ...SCRAM_HASHES.map((hash) => scramPlus(hash)),
  ...SCRAM_HASHES.map((hash) => scram(hash)),
  oauthBearer,
  xoauth2,
  digestMd5,
  cramMd5,
  plain,
  login,
];

/** The ways to log in outside SASL that `mechanisms` governs too. */
export const LOGIN_COMMANDS: readonly LoginCommand[] = [apop];
