import { Buffer } from "node:buffer";
import { type JsonObject, parseJsonObject } from "./json.ts";
import type { VerificationKey } from "./keys.ts";
import type { Published } from "./published.ts";

/** A token in the shape of a signed JWT. None of it is to be believed before `isSigned`. */
interface Jwt {
  readonly text: string;
  readonly header: JsonObject;
  readonly claims: JsonObject;
}

/** What signatures are checked against. */
export interface Trust {
  readonly fixed: readonly VerificationKey[];
  readonly published?: Published<VerificationKey[]>;
  readonly algorithms: readonly string[];
}

/** RFC 7519 §7.2. Undefined for an opaque token. */
export function parseJwt(text: string): Jwt | undefined {
  const [header, claims] = /^([\w-]+)\.([\w-]+)\.[\w-]*$/.exec(text)?.slice(1)
    .map((part) => parseJsonObject(Buffer.from(part, "base64url"))) ?? [];
  return header && claims && { text, header, claims };
}

/** Whether a trusted key signed the token. Throws an `Outage` if that cannot be known. */
export async function isSigned({ text, header }: Jwt, trust: Trust): Promise<boolean> {
  const { alg, kid, crit } = header;
  // RFC 7515 §4.1.11: no extension is understood here. `jku`, `jwk` and `x5u` are never read.
  if (typeof alg !== "string" || !trust.algorithms.includes(alg) || crit !== undefined) {
    return false;
  }
  const isNamed = ({ id }: VerificationKey): boolean => !kid || !id || id === kid;
  if (await verifies(text, alg, trust.fixed)) return true;
  if (!trust.published || alg === "HS256") return false;
  let signed = false;
  // Where token or key has no `kid`, a signature that fails is the only sign of a rotation.
  const keys = await trust.published.having(async (keys) => {
    signed = await verifies(text, alg, keys.filter(isNamed));
    return signed || keys.some(({ id }) => id !== undefined && id === kid);
  });
  return signed || await verifies(text, alg, keys.filter(isNamed));
}

async function verifies(
  text: string,
  algorithm: string,
  keys: readonly VerificationKey[],
): Promise<boolean> {
  const { compactVerify } = await import("jose");
  for (const { jwk } of keys.filter(({ algorithms }) => algorithms.includes(algorithm))) {
    const verifying = compactVerify(text, jwk, { algorithms: [algorithm] });
    if (await verifying.then(() => true, () => false)) return true;
  }
  return false;
}
