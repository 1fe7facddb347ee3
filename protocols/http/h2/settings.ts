import type { Buffer } from "node:buffer";
import type { HttpLimits } from "../transport.ts";
import { Code, ConnectionError, MAX_WINDOW, Setting, uint32 } from "./frames.ts";
import { MAX_FRAME_SIZE, STREAM_WINDOW } from "./limits.ts";

/** The payload of our SETTINGS frame. */
export function serverSettings(limits: HttpLimits): number[] {
  const entry = (id: number, value: number): number[] =>
    value > MAX_WINDOW ? [] : [0, id, ...uint32(value)];
  return [
    ...entry(Setting.maxConcurrentStreams, limits.maxConcurrentStreams),
    ...entry(Setting.initialWindowSize, STREAM_WINDOW),
    ...entry(Setting.maxHeaderListSize, limits.maxHeaderListSize),
  ];
}

/** Checks a client's settings (RFC 9113 §6.5.2), and returns the only one that affects us. */
export function readInitialWindow(payload: Buffer): number | undefined {
  let window: number | undefined;
  for (let at = 0; at < payload.length; at += 6) {
    const id = payload.readUInt16BE(at), value = payload.readUInt32BE(at + 2);
    if (id === Setting.initialWindowSize) {
      if (value > MAX_WINDOW) throw new ConnectionError(Code.flowControl, "window too large");
      window = value;
    } else if (
      (id === Setting.enablePush && value > 1) ||
      (id === Setting.maxFrameSize && (value < MAX_FRAME_SIZE || value >= 2 ** 24))
    ) throw new ConnectionError(Code.protocol, "setting out of range");
  }
  return window;
}
