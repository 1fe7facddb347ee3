import { decodeLatin1 } from "../../../lib/bytes.ts";
import type { Derivation } from "../../../lib/mailbox/store.ts";
import { type HeaderField, parseHeader } from "../../../lib/mime/headers.ts";
import { MAX_HEADER_BYTES } from "../../../lib/mime/structure.ts";
import { decodeHeaderText, foldText } from "../../../lib/mime/text.ts";
import type { SearchField } from "./criteria.ts";

const ADDRESS_FIELDS = ["from", "to", "cc", "bcc"];
/** What clients search by, and so what is answered without opening a message. */
export const INDEXED_FIELDS: ReadonlySet<string> = new Set([
  ...ADDRESS_FIELDS,
  "subject",
  "date",
  "message-id",
  "in-reply-to",
  "list-id",
]);
/** A message with more than this in those fields is read each time, to keep the index small. */
const MAX_INDEXED_LENGTH = 8 * 1024;

export const FIELD_INDEX: Derivation = {
  name: "search-1",
  async derive(content) {
    const header = await readHeader(content);
    const text = JSON.stringify(
      searchFields(header.filter(({ name }) => INDEXED_FIELDS.has(name))),
    );
    return text.length > MAX_INDEXED_LENGTH ? "null" : text;
  },
};

/** Undefined if the index leaves this message out. */
export function parseIndexed(text: string): SearchField[] | undefined {
  return JSON.parse(text) ?? undefined;
}

/** Where a sender folded a line must not decide a match, so all white space is alike. */
export function foldFieldText(text: string): string {
  return foldText(text).replace(/\s+/g, " ");
}

export function searchFields(header: readonly HeaderField[]): SearchField[] {
  return header.flatMap(({ name, value }): SearchField[] => {
    const text = foldFieldText(decodeHeaderText(value));
    if (!ADDRESS_FIELDS.includes(name) || !text.includes('"')) return [[name, text]];
    // These keys look at the envelope, where a name has lost its quotes (RFC 9051 §6.4.4).
    return [[name, text], [name, text.replace(/\\(.)|"/g, "$1")]];
  });
}

/** Reads no further than the message's own header. */
export async function readHeader(content: AsyncIterable<Uint8Array>): Promise<HeaderField[]> {
  let text = "";
  for await (const chunk of content) {
    text += decodeLatin1(chunk);
    const end = text.search(/(?<=^|\n)\r?\n/);
    if (end >= 0) text = text.slice(0, end);
    if (end >= 0 || text.length >= MAX_HEADER_BYTES) break;
  }
  return parseHeader(text.slice(0, MAX_HEADER_BYTES));
}
