import * as asn1 from "asn1js";
import { asBuffer, decodeUtf8 } from "../bytes.ts";
import { LdapEntry } from "./entry.ts";
import { LdapError, type LdapResult } from "./error.ts";

/** Room for an entry with some twenty thousand groups. */
const LIMITS = { maxDepth: 16, maxNodes: 50_000 };
/** Identifier octets, from RFC 4511 Appendix B. */
const TAG = {
  integer: 0x02,
  octetString: 0x04,
  enumerated: 0x0a,
  sequence: 0x30,
  set: 0x31,
  bindResponse: 0x61,
  searchResultEntry: 0x64,
  searchResultDone: 0x65,
  searchResultReference: 0x73,
  extendedResponse: 0x78,
  serverSaslCreds: 0x87,
  referral: 0xa3,
} as const;

export type Response =
  | { readonly kind: "bind"; readonly result: LdapResult; readonly challenge?: Uint8Array }
  | { readonly kind: "done" | "extended"; readonly result: LdapResult }
  | { readonly kind: "entry"; readonly entry: LdapEntry }
  | { readonly kind: "reference"; readonly urls: readonly string[] };

type Node = asn1.BaseBlock | undefined;

export function malformed(): LdapError {
  return new LdapError("the server sent something that is not an LDAP response");
}

/** Reads one whole LDAPMessage. Controls and unknown trailing fields are ignored (RFC 4511 §4). */
export function decodeMessage(bytes: Uint8Array): { id: number; response: Response } {
  try {
    const { offset, result } = asn1.fromBER(new Uint8Array(bytes), LIMITS);
    if (offset !== bytes.length) throw malformed();
    const [id, operation] = childrenOf(result, TAG.sequence);
    return { id: numberOf(id, TAG.integer), response: decodeResponse(operation) };
  } catch {
    // The library reports some faults by offset and throws on others.
    throw malformed();
  }
}

function decodeResponse(node: Node): Response {
  const tag = tagOf(node);
  const fields = childrenOf(node, tag);
  switch (tag) {
    case TAG.bindResponse: {
      const field = fields.find((field) => tagOf(field) === TAG.serverSaslCreds);
      const challenge = field && contentOf(field, TAG.serverSaslCreds);
      return { kind: "bind", result: decodeResult(fields), challenge };
    }
    case TAG.searchResultEntry: {
      const attributes = childrenOf(fields[1], TAG.sequence).map(decodeAttribute);
      return { kind: "entry", entry: new LdapEntry(textOf(fields[0]), attributes) };
    }
    case TAG.searchResultReference:
      return { kind: "reference", urls: fields.map(textOf) };
    case TAG.searchResultDone:
      return { kind: "done", result: decodeResult(fields) };
    case TAG.extendedResponse:
      return { kind: "extended", result: decodeResult(fields) };
    default:
      throw malformed();
  }
}

function decodeResult([code, , diagnostic, referral]: Node[]): LdapResult {
  return {
    resultCode: numberOf(code, TAG.enumerated),
    diagnostic: asBuffer(contentOf(diagnostic, TAG.octetString)).toString("utf8"),
    referrals: tagOf(referral) === TAG.referral
      ? childrenOf(referral, TAG.referral).map(textOf)
      : [],
  };
}

function decodeAttribute(node: Node): [string, Uint8Array[]] {
  const [name, values] = childrenOf(node, TAG.sequence);
  return [textOf(name), childrenOf(values, TAG.set).map((v) => contentOf(v, TAG.octetString))];
}

function tagOf(node: Node): number | undefined {
  return node?.valueBeforeDecodeView[0];
}

function contentOf(node: Node, tag: number | undefined): Uint8Array {
  // RFC 4511 §5.1: lengths are definite.
  if (!node || tagOf(node) !== tag || node.lenBlock.isIndefiniteForm) throw malformed();
  const start = node.idBlock.blockLength + node.lenBlock.blockLength;
  const content = node.valueBeforeDecodeView.subarray(start);
  if (content.length !== node.lenBlock.length) throw malformed();
  return content;
}

function childrenOf(node: Node, tag: number | undefined): Node[] {
  contentOf(node, tag);
  if (!(node instanceof asn1.Constructed)) throw malformed();
  return node.valueBlock.value;
}

function numberOf(node: Node, tag: number): number {
  const content = contentOf(node, tag);
  if (content.length < 1 || content.length > 4) throw malformed();
  return asBuffer(content).readIntBE(0, content.length);
}

function textOf(node: Node): string {
  const text = decodeUtf8(contentOf(node, TAG.octetString));
  if (text === undefined) throw malformed();
  return text;
}
