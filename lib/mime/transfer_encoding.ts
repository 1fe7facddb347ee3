import { Buffer } from "node:buffer";
import { concatBytes, decodeLatin1 } from "../bytes.ts";

/** Decodes what it can of `text`, and gives back the end that must wait for more. */
type Step = (text: string, last: boolean) => [decoded: Uint8Array, rest: string];

const STEPS: ReadonlyMap<string, Step> = new Map([
  ["base64", base64Step],
  ["quoted-printable", quotedPrintableStep],
]);
const IDENTITIES = ["7bit", "8bit", "binary"];
/** Longer white space at the end of a line is no padding, as no line is so long (RFC 5322 §2.1.1). */
const MAX_PADDING = 998;

/** Whether RFC 2045 §6.1 defines the lower-case `encoding`. */
export function isKnownEncoding(encoding: string): boolean {
  return STEPS.has(encoding) || IDENTITIES.includes(encoding);
}

/** Whether `decodeTransfer` changes anything. */
export function needsDecoding(encoding: string): boolean {
  return STEPS.has(encoding);
}

/** Undoes a transfer encoding, as far as broken data allows. An unknown one is left as it is. */
export async function* decodeTransfer(
  encoding: string,
  content: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const step = STEPS.get(encoding);
  if (!step) return yield* content;
  let rest = "";
  for await (const chunk of content) {
    const [decoded, waiting] = step(rest + decodeLatin1(chunk), false);
    rest = waiting;
    yield decoded;
  }
  if (rest) yield step(rest, true)[0];
}

/** RFC 2045 §6.8. Some senders pad each line, so data may go on after padding. */
function base64Step(text: string, last: boolean): ReturnType<Step> {
  const runs = text.replace(/[^A-Za-z\d+/=]+/g, "").split(/=+/);
  const open = runs.pop()!;
  const usable = last ? open.length : open.length - open.length % 4;
  runs.push(open.slice(0, usable));
  // One character alone holds no byte.
  const whole = runs.map((run) => run.length % 4 === 1 ? run.slice(0, -1) : run);
  return [concatBytes(whole.map((run) => Buffer.from(run, "base64"))), open.slice(usable)];
}

/** RFC 2045 §6.7. An `=` that starts nothing valid stands for itself. */
function quotedPrintableStep(text: string, last: boolean): ReturnType<Step> {
  const usable = last ? text.length : undecidedFrom(text);
  const decoded = text.slice(0, usable).replace(
    /=([\dA-F]{2})|=[ \t]*\r?\n|(?<![ \t])[ \t]+(?=\r?\n)/gi,
    (_, hex?: string) => hex ? String.fromCharCode(parseInt(hex, 16)) : "",
  );
  return [Buffer.from(decoded, "latin1"), text.slice(usable)];
}

/** Where an escape, a soft line break or padding may have begun. */
function undecidedFrom(text: string): number {
  if (/=[\dA-F]$/i.test(text.slice(-2))) return text.length - 2;
  let start = text.endsWith("\r") ? text.length - 1 : text.length;
  const earliest = start - MAX_PADDING;
  while (start > earliest && (text[start - 1] === " " || text[start - 1] === "\t")) start--;
  return text[start - 1] === "=" ? start - 1 : start;
}
