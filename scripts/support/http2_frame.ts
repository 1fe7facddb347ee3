import { Buffer } from "node:buffer";
import { uint32 } from "../../protocols/http/h2/frames.ts";

/** One frame as a client would send it, valid or not (RFC 9113 §4.1). */
export function frame(
  type: number,
  flags: number,
  streamId: number,
  payload: Uint8Array | readonly number[] = [],
): Buffer {
  const length = uint32(payload.length).slice(1);
  return Buffer.from([...length, type, flags, ...uint32(streamId), ...payload]);
}
