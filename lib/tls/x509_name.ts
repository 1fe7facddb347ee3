import { decodeLatin1, decodeUtf8, encodeHex } from "../bytes.ts";
import { escapeDnValue } from "../ldap/dn.ts";
import { children, type DerValue, hexOf, required } from "./der.ts";

/** By the hex of the object identifier (RFC 4514 §3, RFC 4519 §2, RFC 5280 Appendix A.1). */
const TYPES: ReadonlyMap<string, string> = new Map([
  ["550403", "CN"],
  ["550404", "SN"],
  ["550405", "serialNumber"],
  ["550406", "C"],
  ["550407", "L"],
  ["550408", "ST"],
  ["550409", "STREET"],
  ["55040a", "O"],
  ["55040b", "OU"],
  ["55040c", "title"],
  ["55042a", "givenName"],
  ["0992268993f22c640101", "UID"],
  ["0992268993f22c640119", "DC"],
  ["2a864886f70d010901", "emailAddress"],
]);

/** UTF8String, PrintableString, TeletexString, IA5String and BMPString, by tag. */
const DECODERS = new Map<number, (bytes: Uint8Array) => string | undefined>([
  [0x0c, decodeUtf8],
  [0x13, decodeUtf8],
  [0x14, decodeLatin1],
  [0x16, decodeUtf8],
  [0x1e, (bytes) => new TextDecoder("utf-16be").decode(bytes)],
]);

/**
 * A certificate's subject or issuer as a DN (RFC 4514 §2). The runtime's own text escapes nothing,
 * so in it a comma within one value could pass for the start of another.
 */
export function formatName(name: DerValue): string {
  return children(name).map((part) => children(part).map(formatAttribute).join("+"))
    .reverse().join(",");
}

function formatAttribute(attribute: DerValue): string {
  const [id, value] = children(attribute);
  const { tag, content, encoded } = required(value);
  const text = DECODERS.get(tag)?.(content);
  // RFC 4514 §2.4 has hex after a dotted type. Text is kept, so that a filter can match it.
  const type = TYPES.get(hexOf(id)) ?? dotted(required(id).content);
  return `${type}=${text === undefined ? `#${encodeHex(encoded)}` : escapeDnValue(text)}`;
}

/** X.690 §8.19: seven bits to a byte, and the first number holds two arcs. */
function dotted(id: Uint8Array): string {
  const numbers = [0n];
  for (const byte of id) {
    numbers.push(numbers.pop()! << 7n | BigInt(byte & 0x7f));
    if (byte < 0x80) numbers.push(0n);
  }
  const [both = 0n, ...rest] = numbers.slice(0, -1);
  const root = both < 80n ? both / 40n : 2n;
  return [root, both - root * 40n, ...rest].join(".");
}
