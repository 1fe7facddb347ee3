import { SaslError } from "../error.ts";
import type { Credentials } from "./mechanism.ts";

/** The value of the `auth` pair (RFC 6750 §2.1). */
export function bearerAuth({ token = "" }: Credentials): string {
  if (!/^[\x21-\x7e]+$/.test(token)) {
    throw new SaslError("the token must be printable ASCII with no spaces");
  }
  return `Bearer ${token}`;
}

/** RFC 7628 §3.1: `key=value` pairs, each closed by 0x01, then one more 0x01. */
export function formatPairs(pairs: Readonly<Record<string, string | undefined>>): string {
  const lines = Object.entries(pairs).map(([key, value]) =>
    value === undefined ? "" : `${key}=${withoutControls(key, value)}\x01`
  );
  return `${lines.join("")}\x01`;
}

/** A 0x01 in a value would begin a pair of its own. */
export function withoutControls(what: string, text: string): string {
  if (/\p{Cc}/u.test(text)) throw new SaslError(`the ${what} has a control character`);
  return text;
}
