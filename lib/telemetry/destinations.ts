import { setTimeout as pause } from "node:timers/promises";
import { concatBytes, encodeUtf8 } from "../bytes.ts";
import { FILE_MODE } from "../disk.ts";
import { messageOf } from "../errors.ts";
import type { KeyEntry } from "../tls/credentials.ts";
import { toPem } from "../tls/pem.ts";

/** Where the batches of one signal go. */
export interface Destination {
  readonly encoding: "protobuf" | "json";
  /** Rejects, with the reason, if the batch is lost. */
  send(batch: Uint8Array, signal: AbortSignal): Promise<void>;
}

export interface CollectorOptions {
  readonly url: string;
  readonly encoding: Destination["encoding"];
  readonly headers: Headers | undefined;
  readonly ca?: readonly Uint8Array[];
  readonly certificate?: KeyEntry;
}

/** The answers after which OTLP/HTTP lets a client try again. */
const RETRYABLE = [429, 502, 503, 504];
const RETRY_PAUSES_MS = [250, 1000];

/** OTLP/HTTP. It follows no redirect, which would take the headers' secrets elsewhere. */
export function collector(options: CollectorOptions): Destination {
  const { encoding } = options;
  async function send(batch: Uint8Array, signal: AbortSignal): Promise<void> {
    for (let attempt = 0;; attempt++) {
      const answer = await post(options, batch, signal).catch(messageOf);
      if (typeof answer === "number" && answer >= 200 && answer < 300) return;
      const pauseMs = RETRY_PAUSES_MS[attempt];
      const isFinal = typeof answer === "number" && !RETRYABLE.includes(answer);
      if (isFinal || pauseMs === undefined || signal.aborted) {
        throw new Error(typeof answer === "number" ? `HTTP status ${answer}` : answer);
      }
      await pause(pauseMs, undefined, { signal });
    }
  }
  return { encoding, send };
}

async function post(
  { url, encoding, headers, ca, certificate }: CollectorOptions,
  batch: Uint8Array,
  signal: AbortSignal,
): Promise<number> {
  const { request } = await (url.startsWith("http:") ? import("node:http") : import("node:https"));
  signal.throwIfAborted();
  const pem = (der: Uint8Array): string => toPem("CERTIFICATE", der);
  const outgoing = request(url, {
    method: "POST",
    agent: false,
    headers: {
      ...Object.fromEntries(headers ?? []),
      "content-type": encoding === "json" ? "application/json" : "application/x-protobuf",
      "content-length": batch.length,
    },
    ca: ca?.map(pem),
    cert: certificate?.chain.map(pem).join(""),
    key: certificate?.key,
  });
  const { promise, resolve, reject } = Promise.withResolvers<number>();
  const giveUp = (): void => reject(new Error("no answer in time"));
  signal.addEventListener("abort", giveUp);
  outgoing.on("response", (response) => resolve(response.on("error", reject).statusCode ?? 0));
  outgoing.on("error", reject).end(batch);
  try {
    return await promise;
  } finally {
    signal.removeEventListener("abort", giveUp);
    outgoing.destroy();
  }
}

/** A line of OTLP JSON for each batch. The file is opened each time, so it can be rotated. */
export function jsonLines(path: string): Destination {
  let last: Promise<unknown> = Promise.resolve();
  function send(batch: Uint8Array): Promise<void> {
    const line = concatBytes([batch, encodeUtf8("\n")]);
    const written = last.then(() => Deno.writeFile(path, line, { append: true, mode: FILE_MODE }));
    last = written.catch(() => {});
    return written;
  }
  return { encoding: "json", send };
}
