import { Buffer } from "node:buffer";
import { MAX_FRAME_SIZE } from "./limits.ts";

/** RFC 9113 §3.4. */
export const PREFACE = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
export const FRAME_HEADER_SIZE = 9;
/** RFC 9113 §6.9. */
export const DEFAULT_WINDOW = 65_535;
export const MAX_WINDOW = 2 ** 31 - 1;

/** RFC 9113 §6. */
export const Type = {
  data: 0,
  headers: 1,
  priority: 2,
  reset: 3,
  settings: 4,
  pushPromise: 5,
  ping: 6,
  goAway: 7,
  windowUpdate: 8,
  continuation: 9,
} as const;
export const Flag = { endStream: 1, ack: 1, endHeaders: 4, padded: 8, priority: 0x20 } as const;
/** RFC 9113 §6.5.2. */
export const Setting = {
  headerTableSize: 1,
  enablePush: 2,
  maxConcurrentStreams: 3,
  initialWindowSize: 4,
  maxFrameSize: 5,
  maxHeaderListSize: 6,
} as const;
/** RFC 9113 §7. */
export const Code = {
  none: 0,
  protocol: 1,
  internal: 2,
  flowControl: 3,
  streamClosed: 5,
  frameSize: 6,
  refusedStream: 7,
  cancel: 8,
  compression: 9,
  enhanceYourCalm: 11,
} as const;

/** Ends the connection with a GOAWAY (RFC 9113 §5.4.1). */
export class ConnectionError extends Error {
  constructor(readonly code: number, message: string) {
    super(message);
  }
}

export interface Frame {
  readonly type: number;
  readonly flags: number;
  readonly streamId: number;
  readonly payload: Buffer;
}

const FIXED_SIZES: Readonly<Record<number, number>> = {
  [Type.priority]: 5,
  [Type.reset]: 4,
  [Type.ping]: 8,
  [Type.windowUpdate]: 4,
};

/** Cuts a client's bytes into frames, each of a size and on a stream that its type allows. */
export class FrameReader {
  #bytes: Buffer = Buffer.alloc(0);
  #position = 0;
  #sawPreface = false;

  push(chunk: Uint8Array): void {
    this.#bytes = this.#position === this.#bytes.length
      ? Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length)
      : Buffer.concat([this.#bytes.subarray(this.#position), chunk]);
    this.#position = 0;
  }

  /** The next frame, once all of it is here. */
  next(): Frame | undefined {
    const bytes = this.#bytes;
    if (!this.#sawPreface) {
      if (!PREFACE.startsWith(bytes.toString("latin1", 0, PREFACE.length))) {
        throw new ConnectionError(Code.protocol, "bad connection preface");
      }
      if (bytes.length < PREFACE.length) return undefined;
      this.#sawPreface = true;
      this.#position = PREFACE.length;
    }
    const at = this.#position, start = at + FRAME_HEADER_SIZE;
    if (start > bytes.length) return undefined;
    const size = bytes.readUIntBE(at, 3);
    if (size > MAX_FRAME_SIZE) throw new ConnectionError(Code.frameSize, "frame too large");
    if (start + size > bytes.length) return undefined;
    this.#position = start + size;
    const frame = {
      type: bytes[at + 3]!,
      flags: bytes[at + 4]!,
      streamId: readUint31(bytes, at + 5),
      payload: bytes.subarray(start, start + size),
    };
    checkShape(frame);
    return frame;
  }
}

function checkShape({ type, flags, streamId, payload: { length } }: Frame): void {
  if (type > Type.continuation) return;
  const ofConnection = type === Type.settings || type === Type.ping || type === Type.goAway;
  if (type !== Type.windowUpdate && ofConnection !== (streamId === 0)) {
    throw new ConnectionError(Code.protocol, "frame on the wrong stream");
  }
  if (
    length !== (FIXED_SIZES[type] ?? length) || (type === Type.goAway && length < 8) ||
    (type === Type.settings && (flags & Flag.ack ? length : length % 6) !== 0)
  ) throw new ConnectionError(Code.frameSize, "frame of the wrong size");
}

/** The payload of DATA or HEADERS without padding and priority (RFC 9113 §6.1, §6.2). */
export function frameContent({ type, flags, payload }: Frame): Buffer {
  const padded = flags & Flag.padded ? 1 : 0;
  const start = padded + (type === Type.headers && flags & Flag.priority ? 5 : 0);
  if (start === 0) return payload;
  if (start > payload.length) throw new ConnectionError(Code.frameSize, "frame too short");
  const end = payload.length - (padded && payload[0]!);
  if (end < start) throw new ConnectionError(Code.protocol, "too much padding");
  return payload.subarray(start, end);
}

export function readUint31(bytes: Buffer, offset = 0): number {
  return bytes.readUInt32BE(offset) & 0x7fff_ffff;
}

export function uint32(value: number): number[] {
  return [value >>> 24, value >>> 16 & 0xff, value >>> 8 & 0xff, value & 0xff];
}
