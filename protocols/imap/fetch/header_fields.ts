import { Buffer } from "node:buffer";
import { decodeLatin1 } from "../../../lib/bytes.ts";
import { fieldName, isEmptyLine } from "../../../lib/mime/headers.ts";

/** Whether a field of that lower-case name is wanted. */
export type FieldTest = (name: string) => boolean;

/** A name has ended by now, if the line has one (RFC 5322 §2.1.1). */
const MAX_NAME_LENGTH = 1000;

/** Picks fields from a header that comes in pieces. The empty line stays: RFC 3501 §6.4.5. */
export class FieldFilter {
  #keeping: boolean;
  #withinLine = false;
  /** The start of a line that is still too short to judge. */
  #held = "";

  constructor(private readonly wanted: FieldTest) {
    this.#keeping = wanted("");
  }

  push(piece: string, last: boolean): string {
    const text = this.#held + piece;
    let kept = "";
    this.#held = "";
    for (let from = 0, to; from < text.length; from = to) {
      to = text.indexOf("\n", from) + 1 || text.length;
      const line = text.slice(from, to);
      const complete = line.endsWith("\n");
      if (!this.#withinLine && !complete && !last && line.length < MAX_NAME_LENGTH) {
        this.#held = line;
        break;
      }
      if (!this.#withinLine && line[0] !== " " && line[0] !== "\t") {
        this.#keeping = isEmptyLine(line) || this.wanted(fieldName(line.slice(0, MAX_NAME_LENGTH)));
      }
      this.#withinLine = !complete;
      if (this.#keeping) kept += line;
    }
    return kept;
  }
}

export async function* filterFields(
  header: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  wanted: FieldTest,
): AsyncGenerator<Uint8Array> {
  const filter = new FieldFilter(wanted);
  for await (const chunk of header) {
    yield Buffer.from(filter.push(decodeLatin1(chunk), false), "latin1");
  }
  yield Buffer.from(filter.push("", true), "latin1");
}
