import { encodeUtf8, NO_BYTES } from "../../lib/bytes.ts";
import type { HttpError } from "./error.ts";
import type { Field, OutgoingResponse } from "./transport.ts";

const PLAIN_TEXT = "text/plain; charset=utf-8";

export function errorResponse({ status, message, headers }: HttpError): Response {
  return new Response(`${message}\n`, {
    status,
    headers: { ...headers, "content-type": PLAIN_TEXT },
  });
}

export function outgoingError({ status, message, headers }: HttpError): OutgoingResponse {
  const fields: Field[] = [...new Headers(headers), ["content-type", PLAIN_TEXT]];
  return { status, fields, body: encodeUtf8(`${message}\n`) };
}

export async function outgoing({ status, headers, body }: Response): Promise<OutgoingResponse> {
  const hasLength = headers.has("content-length");
  return { status, fields: [...headers], body: !body || hasLength ? body : await whole(body) };
}

type Read = Promise<ReadableStreamReadResult<Uint8Array>>;

/** A body that is all there already as bytes, so that it gets a length; any other as a stream. */
async function whole(
  body: ReadableStream<Uint8Array>,
): Promise<Uint8Array | ReadableStream<Uint8Array>> {
  const reader = body.getReader();
  const begun: Read[] = [reader.read()];
  const first = await Promise.race([begun[0], undefined]);
  if (first?.done) return NO_BYTES;
  if (first?.value instanceof Uint8Array) {
    begun.push(reader.read());
    if ((await Promise.race([begun[1], undefined]))?.done) return first.value;
  }
  return new ReadableStream({
    async pull(controller): Promise<void> {
      const { done, value } = await (begun.shift() ?? reader.read());
      if (done) controller.close();
      else controller.enqueue(value);
    },
    cancel: (reason) => reader.cancel(reason),
  }, { highWaterMark: 0 });
}
