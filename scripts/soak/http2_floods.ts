import { Buffer } from "node:buffer";
import { Code, Flag, PREFACE, Type, uint32 } from "../../protocols/http/h2/frames.ts";
import { encodeFields } from "../../protocols/http/h2/hpack.ts";
import { OVERHEAD_BURST } from "../../protocols/http/h2/limits.ts";
import { frame } from "../support/http2_frame.ts";

const REPEATS = 2 * OVERHEAD_BURST;
const REQUEST = encodeFields([
  [":method", "GET"],
  [":scheme", "https"],
  [":authority", "localhost"],
  [":path", "/page.txt"],
]);

/** Whole connections, each of which a server has to end (RFC 9113 §10.5). */
export const HTTP2_FLOODS: readonly Uint8Array[] = [
  flood((streamId) => [
    frame(Type.headers, Flag.endHeaders | Flag.endStream, streamId, REQUEST),
    frame(Type.reset, 0, streamId, uint32(Code.cancel)),
  ]),
  flood(() => [frame(Type.ping, 0, 0, new Uint8Array(8))]),
  flood(() => [frame(Type.continuation, 0, 1)], [frame(Type.headers, 0, 1, REQUEST)]),
];

function flood(repeated: (streamId: number) => Buffer[], first: Buffer[] = []): Uint8Array {
  const frames = Array.from({ length: REPEATS }, (_, at) => repeated(2 * at + 1)).flat();
  return Buffer.concat([Buffer.from(PREFACE), frame(Type.settings, 0, 0), ...first, ...frames]);
}
