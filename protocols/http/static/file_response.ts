import { encodeUtf8 } from "../../../lib/bytes.ts";
import type { OpenFile } from "../../../lib/files/file_system.ts";
import { HttpError } from "../error.ts";
import { checkPreconditions, entityTag, lastModified, rangeApplies } from "./preconditions.ts";
import { type ByteRange, contentRange, parseRanges } from "./ranges.ts";

/** A piece of a body: bytes of our own, or a part of the file. */
type Piece = Uint8Array | ByteRange;

/** A file, with all of its content if that is in memory. */
export interface ServedFile extends OpenFile {
  readonly bytes?: Uint8Array<ArrayBuffer>;
}

/** Answers a GET or HEAD, with its conditions and ranges. Closes `file` when done with it. */
export function fileResponse(
  request: Request,
  file: ServedFile,
  type: string,
  cacheControl?: string,
): Response {
  using cleanup = new DisposableStack();
  cleanup.use(file);
  const { info } = file;
  const headers: Record<string, string> = { etag: entityTag(info) };
  if (cacheControl) headers["cache-control"] = cacheControl;
  const verdict = checkPreconditions(request, info);
  if (verdict === 412) throw new HttpError(412, "Precondition failed");
  if (verdict === 304) return new Response(null, { status: 304, headers });

  headers["last-modified"] = lastModified(info);
  headers["accept-ranges"] = "bytes";
  headers["content-type"] = type;
  const ranges = rangesOf(request, file);
  let pieces: Piece[] = ranges ?? [{ start: 0, end: info.size }];
  if (ranges?.length === 1) {
    headers["content-range"] = contentRange(ranges[0]!, info.size);
  } else if (ranges) {
    const boundary = crypto.randomUUID();
    headers["content-type"] = `multipart/byteranges; boundary=${boundary}`;
    pieces = multipart(ranges, boundary, type, info.size);
  }
  headers["content-length"] = String(pieces.reduce((sum, piece) => sum + lengthOf(piece), 0));

  const init = { status: ranges ? 206 : 200, headers };
  if (request.method === "HEAD") return new Response(null, init);
  if (file.bytes && !ranges) return new Response(file.bytes, init);
  const response = new Response(streamOf(file, pieces), init);
  cleanup.move();
  return response;
}

function rangesOf({ method, headers }: Request, { info }: OpenFile): ByteRange[] | undefined {
  const field = headers.get("range");
  if (field === null || method !== "GET" || !rangeApplies(headers, info)) return undefined;
  const ranges = parseRanges(field, info.size);
  if (ranges?.length !== 0) return ranges;
  throw new HttpError(416, "Range not satisfiable", { "content-range": `bytes */${info.size}` });
}

/** RFC 9110 §14.6. */
function multipart(ranges: ByteRange[], boundary: string, type: string, size: number): Piece[] {
  const parts = ranges.flatMap((range) => {
    const fields = `Content-Type: ${type}\r\nContent-Range: ${contentRange(range, size)}\r\n`;
    return [encodeUtf8(`\r\n--${boundary}\r\n${fields}\r\n`), range];
  });
  return [...parts, encodeUtf8(`\r\n--${boundary}--\r\n`)];
}

function lengthOf(piece: Piece): number {
  return piece instanceof Uint8Array ? piece.length : piece.end - piece.start;
}

function streamOf(file: OpenFile, pieces: readonly Piece[]): ReadableStream<Uint8Array> {
  const chunks = chunksOf(file, pieces);
  return new ReadableStream({
    async pull(controller): Promise<void> {
      const { done, value } = await chunks.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
    // A generator that was never started would not close the file.
    cancel: () => file[Symbol.dispose](),
  }, { highWaterMark: 0 });
}

async function* chunksOf(file: OpenFile, pieces: readonly Piece[]): AsyncGenerator<Uint8Array> {
  using _ = file;
  for (const piece of pieces) {
    if (piece instanceof Uint8Array) yield piece;
    else yield* file.read(piece.start, piece.end);
  }
}
