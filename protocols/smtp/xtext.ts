import { Buffer } from "node:buffer";

/** The text that xtext stands for (RFC 3461 §4). */
export function decodeXtext(xtext: string): string {
  return xtext.replace(/\+([0-9A-F]{2})/gi, (_, hex) => String.fromCharCode(parseInt(hex, 16)));
}

export function encodeXtext(text: string): string {
  return text.replace(
    /[^!-*,-<>-~]/gu,
    (char) => Buffer.from(char).toString("hex").toUpperCase().replace(/../g, "+$&"),
  );
}
