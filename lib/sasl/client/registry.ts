import { cramMd5Client } from "./cram_md5.ts";
import { digestMd5Client } from "./digest_md5.ts";
import { externalClient } from "./external.ts";
import { gssapiClient } from "./gssapi.ts";
import { loginClient } from "./login.ts";
import type { ClientMechanism } from "./mechanism.ts";
import { oauthBearerClient } from "./oauthbearer.ts";
import { plainClient } from "./plain.ts";
import { scramClient, scramPlusClient } from "./scram.ts";
import { xoauth2Client } from "./xoauth2.ts";

const SCRAM_HASHES = ["SHA-512", "SHA-256", "SHA-1"] as const;

/** The client's side of every built-in mechanism, strongest first. */
export const CLIENT_MECHANISMS: readonly ClientMechanism[] = [
  externalClient,
  gssapiClient,
  ...SCRAM_HASHES.map((hash) => scramPlusClient(hash)),
  ...SCRAM_HASHES.map((hash) => scramClient(hash)),
  oauthBearerClient,
  xoauth2Client,
  digestMd5Client,
  cramMd5Client,
  plainClient,
  loginClient,
];
