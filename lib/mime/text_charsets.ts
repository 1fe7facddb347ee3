import { Buffer } from "node:buffer";
import { decodeLatin1, NO_BYTES } from "../bytes.ts";

/** Turns bytes into text, piece by piece. It never throws: what makes no sense becomes U+FFFD. */
interface CharsetDecoder {
  /** A character that is cut short waits for the next call, unless this one is the `last`. */
  decode(bytes: Uint8Array, last: boolean): string;
}

/** Names that mail programs use and the WHATWG Encoding Standard lacks. */
const ALIASES: ReadonlyMap<string, string> = new Map([
  ["cp874", "windows-874"],
  ["cp932", "shift_jis"],
  ["cp936", "gbk"],
  ["cp949", "euc-kr"],
  ["cp950", "big5"],
  ["latin-1", "windows-1252"],
  ["iso-2022-jp-2", "iso-2022-jp"],
]);

/** Undefined if the charset is unknown. */
export function findDecoder(charset: string): CharsetDecoder | undefined {
  const name = charset.trim().toLowerCase();
  if (name === "us-ascii" || name === "ascii") return guessingDecoder();
  if (name === "utf-7" || name === "unicode-1-1-utf-7") return utf7Decoder();
  if (name === "utf-16") return utf16Decoder();
  try {
    const decoder = new TextDecoder(ALIASES.get(name) ?? name);
    return { decode: (bytes, last) => decoder.decode(bytes, { stream: !last }) };
  } catch {
    return undefined;
  }
}

/** For the text of a message, whose charset may be missing or made up. */
export function decoderFor(charset: string | undefined): CharsetDecoder {
  return (charset ? findDecoder(charset) : undefined) ?? guessingDecoder();
}

/** Unlabelled text is UTF-8 (RFC 6532) until it proves not to be, and then most likely Western. */
function guessingDecoder(): CharsetDecoder {
  let decoder = new TextDecoder("utf-8", { fatal: true });
  return {
    decode(bytes, last) {
      try {
        return decoder.decode(bytes, { stream: !last });
      } catch {
        decoder = new TextDecoder("windows-1252");
        return decoder.decode(bytes);
      }
    },
  };
}

/** RFC 2781 §4.3: big-endian, unless a byte order mark says otherwise. */
function utf16Decoder(): CharsetDecoder {
  let decoder: TextDecoder | undefined;
  return {
    decode(bytes, last) {
      if (bytes.length > 0) decoder ??= new TextDecoder(bytes[0] === 0xff ? "utf-16" : "utf-16be");
      return decoder?.decode(bytes, { stream: !last }) ?? "";
    },
  };
}

/** RFC 2152, in which Exchange writes its bounces. */
function utf7Decoder(): CharsetDecoder {
  const utf16 = new TextDecoder("utf-16be");
  let held = "";
  return {
    decode(bytes, last) {
      const text = held + decodeLatin1(bytes);
      held = "";
      return text.replace(/\+([A-Za-z0-9+/]*)(-?)/g, (run, digits: string, dash, at: number) => {
        const open = !last && !dash && at + run.length === text.length;
        // Eight digits are three code units. The last digit waits, lest "+-" be read into it.
        const ready = open ? Math.max(0, digits.length - 1) & ~7 : digits.length;
        if (open) held = `+${digits.slice(ready)}`;
        else if (!digits) return "+";
        const units = ready > 0 ? Buffer.from(digits.slice(0, ready), "base64") : NO_BYTES;
        return utf16.decode(units.subarray(0, units.length & ~1), { stream: open });
      });
    },
  };
}
