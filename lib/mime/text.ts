import { Buffer } from "node:buffer";
import { decoderFor } from "./text_charsets.ts";

/** RFC 2047 §2, with the language of RFC 2231 §5. Senders do leave spaces inside. */
const ENCODED_WORD = /=\?([^?*\s]+)(?:\*[^?\s]*)?\?([bq])\?([^?]*)\?=/gi;
const NON_ASCII = /\P{ASCII}/u;

/** An unfolded field value, one character for each byte, as the text that a reader would see. */
export function decodeHeaderText(value: string): string {
  let text = "";
  let position = 0;
  // Senders split a character between words, against RFC 2047 §5, so neighbours are decoded as one.
  let run: { charset: string; words: Uint8Array[] } | undefined;
  const endRun = (): void => {
    if (run) text += decoderFor(run.charset).decode(Buffer.concat(run.words), true);
    run = undefined;
  };
  for (const word of value.matchAll(ENCODED_WORD)) {
    const charset = word[1]!.toLowerCase();
    const gap = value.slice(position, word.index);
    // RFC 2047 §6.2: space between two encoded words is not shown.
    const adjacent = run !== undefined && /^[ \t]*$/.test(gap);
    // ISO 2022 words each end in an escape sequence, and two of those in a row are an error.
    if (!adjacent || run?.charset !== charset || charset.includes("2022")) endRun();
    if (!adjacent) text += decodeUnlabelled(gap);
    (run ??= { charset, words: [] }).words.push(wordBytes(word[2]!, word[3]!));
    position = word.index + word[0].length;
  }
  endRun();
  return text + decodeUnlabelled(value.slice(position));
}

/**
 * The form in which texts are compared: like RFC 5051, it ignores case and how a character was
 * composed. No step depends on context, so a text may be folded in pieces.
 */
export function foldText(text: string): string {
  // Lower case first, as "ß" becomes "SS" while its capital would stay as it is.
  return (NON_ASCII.test(text) ? text.normalize("NFKD").toLowerCase() : text).toUpperCase();
}

/** RFC 2047 §4. */
function wordBytes(encoding: string, encoded: string): Uint8Array {
  if (encoding.toLowerCase() === "b") return Buffer.from(encoded, "base64");
  const bytes = encoded.replaceAll("_", " ")
    .replace(/=([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return Buffer.from(bytes, "latin1");
}

function decodeUnlabelled(bytes: string): string {
  if (!NON_ASCII.test(bytes)) return bytes;
  return decoderFor(undefined).decode(Buffer.from(bytes, "latin1"), true);
}
