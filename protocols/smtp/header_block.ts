import { concatBytes, decodeLatin1, LF } from "../../lib/bytes.ts";

/** Far above the headers of real mail, and small enough to hold for each connection. */
const MAX_HEADER_BYTES = 256 * 1024;
/** RFC 5322 §3.6.8, with the space before the colon that §4.5 still allows. */
const FIELD = /^([!-9;-~]+)[ \t]*:/;

/** Gathers the header of a message that streams by with CRLF line endings. */
export class HeaderBlock {
  readonly #lines: Uint8Array[] = [];
  readonly #names = new Set<string>();
  #line: Uint8Array[] = [];
  #size = 0;
  #end: "blank line" | "text" | "limit" | undefined;

  /** What ended the header, once something has: "text" is a line that is no field. */
  get end(): "blank line" | "text" | "limit" | undefined {
    return this.#end;
  }

  /** The whole lines so far. */
  get bytes(): Uint8Array {
    return concatBytes(this.#lines);
  }

  has(name: string): boolean {
    return this.#names.has(name.toLowerCase());
  }

  push(content: Uint8Array): void {
    for (let at = 0; !this.#end && at < content.length;) {
      const lf = content.indexOf(LF, at);
      const next = lf < 0 ? content.length : lf + 1;
      this.#size += next - at;
      if (this.#size > MAX_HEADER_BYTES) this.#end = "limit";
      else this.#line.push(new Uint8Array(content.subarray(at, next)));
      if (lf >= 0 && !this.#end) this.#endLine();
      at = next;
    }
  }

  #endLine(): void {
    const line = concatBytes(this.#line);
    this.#line = [];
    const text = decodeLatin1(line);
    const name = FIELD.exec(text)?.[1];
    if (name) this.#names.add(name.toLowerCase());
    if (name || (this.#lines.length > 0 && /^[ \t]/.test(text))) this.#lines.push(line);
    else this.#end = text === "\r\n" ? "blank line" : "text";
  }
}
