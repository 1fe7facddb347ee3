import { createWriteStream, openSync, type WriteStream } from "node:fs";
import { encodeHex, encodeUtf8 } from "../../lib/bytes.ts";
import type { Clock } from "../../lib/clock.ts";
import { describeIoError, OperatorError } from "../../lib/errors.ts";
import type { Logger } from "../../lib/telemetry/logger.ts";
import type { Access } from "./front.ts";

/** Lines are dropped beyond this, so that a slow disk neither fills memory nor holds up requests. */
const MAX_BACKLOG = 4 * 1024 * 1024;

/** Appends a line in the Common Log Format for each request. */
export class AccessLog {
  readonly #file: WriteStream;
  #dropping = false;

  constructor(path: string, private readonly clock: Clock, private readonly log: Logger) {
    try {
      this.#file = createWriteStream(path, { fd: openSync(path, "a", 0o600) });
    } catch (error) {
      throw new OperatorError(`access-log: cannot open ${path}: ${describeIoError(error)}`);
    }
    this.#file.on("error", (error) => {
      log.error("the access log has stopped", { path, reason: describeIoError(error) });
    });
  }

  record(access: Access): void {
    const isBehind = this.#file.writableLength > MAX_BACKLOG;
    if (isBehind && !this.#dropping) this.log.warn("the access log is behind, and drops lines");
    this.#dropping = isBehind;
    if (!isBehind && this.#file.writable) this.#file.write(formatAccess(access, this.clock.now()));
  }

  close(): Promise<void> {
    return new Promise((resolve) => this.#file.close(() => resolve()));
  }
}

export function formatAccess({ request, path, status, length, user }: Access, now: number): string {
  const [, day, month, year, time] = new Date(now).toUTCString().split(" ");
  const { peer, method, version } = request;
  const name = user ? escaped(user, encodeUtf8) : "-";
  const line = `${escaped(method, latin1)} ${escaped(path, latin1)} ${version}`;
  const when = `[${day}/${month}/${year}:${time} +0000]`;
  return `${peer.connection.remote.address} - ${name} ${when} "${line}" ${status} ${
    length ?? "-"
  }\n`;
}

function latin1(character: string): Uint8Array {
  return Uint8Array.of(character.charCodeAt(0));
}

/** Nothing that a client chose can end a column or a line. */
function escaped(text: string, bytesOf: (character: string) => Uint8Array): string {
  return text.replace(/[^!-~]|["\\]/gu, (odd) => encodeHex(bytesOf(odd)).replace(/../g, "\\x$&"));
}
