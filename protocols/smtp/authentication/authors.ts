import { Buffer } from "node:buffer";
import { dkimVerify } from "mailauth/lib/dkim/verify.js";
import { ReplyError } from "../reply.ts";
import { type HeldMessage, isNamed } from "./held_message.ts";

/** Parsing addresses is slow, and nobody has so many co-authors. */
const MAX_FROM_BYTES = 4096;

/** The From fields, and the addresses in them as mailauth reads them. */
export async function authorsOf(
  message: HeldMessage,
): Promise<{ fields: string[]; addresses: string[] }> {
  const fields = message.fields.filter((field) => isNamed(field, "from"));
  const header = Buffer.from(fields.join(""), "latin1");
  if (header.length > MAX_FROM_BYTES) {
    throw new ReplyError(552, "5.3.4", "The From header is too large");
  }
  return { fields, addresses: (await dkimVerify(header)).headerFrom };
}
