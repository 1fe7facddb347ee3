import { encodeUtf8 } from "../../../lib/bytes.ts";
import { HttpError } from "../error.ts";
import { listMembers } from "../fields.ts";
import { parseRequestHead } from "../pseudo_fields.ts";
import type { HttpPeer, OutgoingResponse, TransportOptions } from "../transport.ts";
import { ConnectionError, StreamLost } from "./errors.ts";
import type { IdleWork } from "./idle_work.ts";
import { RequestReader } from "./request_reader.ts";
import { ResponseWriter } from "./response_writer.ts";

/** What a request needs from its connection. */
export interface ExchangeContext extends TransportOptions {
  readonly peer: HttpPeer;
  readonly idleWork: IdleWork;
  sent(bytes: number): void;
  /** Ends the connection. */
  fail(error: unknown): void;
}

/** One request and its response. */
export class Exchange {
  readonly #abandoned = new AbortController();
  readonly #reader: RequestReader;
  readonly #writer: ResponseWriter;
  #isHead = false;
  #responding = false;

  constructor(stream: Deno.QuicBidirectionalStream, private readonly context: ExchangeContext) {
    const { limits, idleWork, sent, fail } = context;
    const { signal } = this.#abandoned;
    const { transferTimeout } = limits;
    this.#reader = new RequestReader(stream.readable, limits, idleWork);
    this.#writer = new ResponseWriter(stream.writable, { transferTimeout, signal, sent, fail });
  }

  /** Never rejects. */
  async run(): Promise<void> {
    try {
      const response = await this.#answer().catch(refusal);
      this.#responding = true;
      await this.#writer.send(response, this.#isHead);
    } catch (error) {
      if (!(error instanceof StreamLost)) this.context.fail(error);
      this.abandon();
    } finally {
      this.#writer.end();
      this.#reader.stop();
    }
  }

  /** Tells the handler that the client no longer waits. */
  abandon(): void {
    this.#abandoned.abort();
  }

  async #answer(): Promise<OutgoingResponse> {
    const head = parseRequestHead(await this.#reader.head());
    const { method, authority, target, fields, contentLength: declared } = head;
    this.#isHead = method === "HEAD";
    let waits = listMembers(fields, "expect").includes("100-continue");
    const invite = async (): Promise<void> => {
      if (!waits || this.#responding) return;
      waits = false;
      await this.#writer.sendContinue();
    };
    if (declared === undefined) await invite();
    const body = await this.#reader.hasBody(declared) ? this.#body(invite) : null;
    const { peer, respond } = this.context;
    const { signal } = this.#abandoned;
    const version = "HTTP/3";
    return await respond({ peer, version, method, authority, target, fields, body, signal });
  }

  #body(invite: () => Promise<void>): ReadableStream<Uint8Array> {
    const pull = async (controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
      let piece: Uint8Array | null;
      try {
        await invite();
        piece = await this.#reader.read();
      } catch (error) {
        if (error instanceof ConnectionError) this.context.fail(error);
        throw error instanceof HttpError ? error : new HttpError(400, "The body was cut short");
      }
      if (piece) controller.enqueue(piece);
      else controller.close();
    };
    return new ReadableStream({ pull, cancel: () => this.#reader.stop() }, { highWaterMark: 0 });
  }
}

/** RFC 9114 §4.1.2 lets a malformed request be answered. The runtime could not reset it anyway. */
function refusal(error: unknown): OutgoingResponse {
  if (!(error instanceof HttpError)) throw error;
  return {
    status: error.status,
    fields: [["content-type", "text/plain; charset=utf-8"], ["x-content-type-options", "nosniff"]],
    body: encodeUtf8(`${error.message}\n`),
  };
}
