import type { ByteRange } from "../../../lib/mailbox/store.ts";
import type { Part } from "../../../lib/mime/structure.ts";
import type { Section } from "../syntax/fetch_attributes.ts";

/** What it takes to find a section without reading the message. */
export interface Layout extends Pick<Part, "kind" | "encoding" | "start" | "bodyStart" | "end"> {
  readonly children: readonly Layout[];
}

type Packed = [Part["kind"], string, number, number, number, ...Packed[]];

export const NOWHERE: ByteRange = { offset: 0, length: 0 };

export function encodeLayout(root: Layout): string {
  const pack = ({ kind, encoding, start, bodyStart, end, children }: Layout): Packed => {
    return [kind, encoding, start, bodyStart, end, ...children.map(pack)];
  };
  return JSON.stringify(pack(root));
}

export function decodeLayout(text: string): Layout {
  const unpack = ([kind, encoding, start, bodyStart, end, ...children]: Packed): Layout => {
    return { kind, encoding, start, bodyStart, end, children: children.map(unpack) };
  };
  return unpack(JSON.parse(text));
}

/** RFC 3501 §6.4.5: a message that is no multipart has its body as part 1. */
export function findPart(root: Layout, numbers: readonly number[]): Layout | undefined {
  const partsOfMessage = (message: Layout): readonly Layout[] =>
    message.kind === "multipart" ? message.children : [message];
  let part = root;
  let choices = partsOfMessage(root);
  for (const number of numbers) {
    const next = choices[number - 1];
    if (!next) return undefined;
    if (next.kind === "message") choices = partsOfMessage(next.children[0]!);
    // As in Dovecot, a simple part is also its own part 1.
    else choices = next === part ? [] : partsOfMessage(next);
    part = next;
  }
  return part;
}

/** Where a section lies; for HEADER.FIELDS, the whole header. One that does not exist is empty. */
export function findSection(root: Layout, { part: numbers, text }: Section): ByteRange {
  const part = findPart(root, numbers);
  if (!part) return NOWHERE;
  if (!text) return between(numbers.length === 0 ? part.start : part.bodyStart, part.end);
  if (text === "MIME") return between(part.start, part.bodyStart);
  const message = numbers.length === 0 ? root : part.kind === "message" && part.children[0];
  if (!message) return NOWHERE;
  const { start, bodyStart, end } = message;
  return text === "TEXT" ? between(bodyStart, end) : between(start, bodyStart);
}

function between(start: number, end: number): ByteRange {
  return { offset: start, length: end - start };
}
