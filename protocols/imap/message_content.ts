import { asBuffer } from "../../lib/bytes.ts";
import { messageOf } from "../../lib/errors.ts";
import { type ByteRange, type Message, StoreError } from "../../lib/mailbox/store.ts";
import { Hangup, type Wire } from "../../lib/net/wire.ts";
import type { Session } from "./session.ts";

/** A FETCH item whose value is message text. */
export interface ContentItem {
  readonly label: string;
  readonly partial?: ByteRange;
}

/** RFC 3501 §9: a literal cannot hold NUL. One byte stands in, so that sizes stay true. */
const NUL_SUBSTITUTE = 0x80;

/**
 * Sends a FETCH response: `opening`, then each item as a streamed literal. Sends nothing, and
 * returns false, if the message is gone.
 */
export async function sendContent(
  { wire, view, client }: Session,
  message: Message,
  opening: () => string,
  items: readonly ContentItem[],
): Promise<boolean> {
  let begun = false;
  const begin = (text: string): void => {
    wire.write(begun ? ` ${text}` : `* ${opening()}${text}`);
    begun = true;
  };
  try {
    for (const { label, partial } of items) {
      const range = clamp(partial, message.size);
      const chunks = range.length === 0 ? [] : view.folder.read(message, partial && range);
      if (await sendLiteral(wire, chunks, range.length, (size) => begin(`${label} ${size}`))) {
        continue;
      }
      if (!begun) return false;
      begin(`${label} NIL`);
    }
  } catch (error) {
    if (!begun || error instanceof Hangup) throw error;
    // Inside a response, even a BYE would be taken for part of the message.
    client.log.error("cannot read a message", { uid: message.uid, reason: messageOf(error) });
    throw new Hangup("closed", "a response could not be completed");
  }
  wire.write(")\r\n");
  await wire.drain();
  return true;
}

/** RFC 3501 §6.4.5: a partial fetch is cut at the end of the text, and may be left empty. */
function clamp(partial: ByteRange | undefined, size: number): ByteRange {
  const offset = Math.min(partial?.offset ?? 0, size);
  return { offset, length: Math.min(partial?.length ?? size, size - offset) };
}

/** Announces the literal only once its first chunk is in hand; false if the message is gone. */
async function sendLiteral(
  wire: Wire,
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  length: number,
  announce: (size: string) => void,
): Promise<boolean> {
  let sent = 0;
  try {
    for await (const chunk of chunks) {
      if (chunk.length === 0) continue;
      if (sent + chunk.length > length) throw new Error("the message is longer than recorded");
      if (sent === 0) announce(`{${length}}\r\n`);
      sent += chunk.length;
      wire.write(withoutNul(chunk));
      await wire.drain();
    }
  } catch (error) {
    if (sent === 0 && error instanceof StoreError && error.problem === "gone") return false;
    throw error;
  }
  if (sent < length) throw new Error("the message is shorter than recorded");
  if (length === 0) announce("{0}\r\n");
  return true;
}

function withoutNul(chunk: Uint8Array): Uint8Array {
  return asBuffer(chunk).includes(0) ? chunk.map((byte) => byte || NUL_SUBSTITUTE) : chunk;
}
