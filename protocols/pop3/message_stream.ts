import { asBuffer, CR, encodeUtf8, LF } from "../../lib/bytes.ts";

const DOT = 0x2e;

/** A message as a multi-line response, with its closing line (RFC 1939 §3). */
export async function* dotStuffed(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array[]> {
  let atLineStart = true;
  for await (const chunk of chunks) {
    if (chunk.length === 0) continue;
    yield stuff(chunk, atLineStart);
    atLineStart = chunk.at(-1) === LF;
  }
  yield [encodeUtf8(atLineStart ? ".\r\n" : "\r\n.\r\n")];
}

/** Views of the chunk that overlap at each leading dot, which doubles it without copying. */
function stuff(chunk: Uint8Array, atLineStart: boolean): Uint8Array[] {
  const bytes = asBuffer(chunk);
  const pieces = atLineStart && chunk[0] === DOT ? [chunk.subarray(0, 1)] : [];
  let start = 0;
  for (let found = bytes.indexOf("\n."); found >= 0; found = bytes.indexOf("\n.", start)) {
    pieces.push(chunk.subarray(start, found + 2));
    start = found + 1;
  }
  pieces.push(chunk.subarray(start));
  return pieces;
}

/** The header, the blank line and `bodyLines` more (RFC 1939 §7). Reads no further than that. */
export async function* topOf(
  chunks: AsyncIterable<Uint8Array>,
  bodyLines: number,
): AsyncGenerator<Uint8Array> {
  let inHeader = true;
  let lineIsBlank = true;
  let linesLeft = bodyLines;
  for await (const chunk of chunks) {
    for (let index = 0; index < chunk.length; index++) {
      if (chunk[index] !== LF) {
        lineIsBlank &&= chunk[index] === CR;
        continue;
      }
      if (inHeader) inHeader = !lineIsBlank;
      else linesLeft--;
      if (!inHeader && linesLeft === 0) return yield chunk.subarray(0, index + 1);
      lineIsBlank = true;
    }
    yield chunk;
  }
}
