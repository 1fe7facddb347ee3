import { connect as connectSocket, type Socket } from "node:net";
import { NO_BYTES } from "../bytes.ts";
import { describeIoError } from "../errors.ts";
import { clientHandshake, type ClientTlsOptions } from "../tls/client_handshake.ts";
import type { Connection } from "./connection.ts";
import { withinLimit } from "./deadline.ts";
import { SocketConnection } from "./socket_connection.ts";

const DEFAULT_TIMEOUT_MS = 30_000;

export interface ConnectOptions extends ClientTlsOptions {
  readonly port: number;
  /** Where to connect, if `hostname` has been looked up already. */
  readonly address?: string;
  /** With `starttls` the caller asks in its protocol's words, then calls `startTls(NO_BYTES)`. */
  readonly tls: "implicit" | "starttls" | "none";
  /** For reaching the server, and again for the handshake. Reads and writes are not timed. */
  readonly timeoutMs?: number;
  /** Ends the connecting and the handshake, but not a connection in use. */
  readonly signal?: AbortSignal;
}

/** A server that could not be reached, or not securely. The message names it, and the reason. */
export class ConnectError extends Error {
  override name = "ConnectError";
}

/** Opens an outgoing connection. Over TLS, the server's chain and name are checked by default. */
export async function connect(options: ConnectOptions): Promise<Connection> {
  const { hostname, port, tls, signal, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  const server = `${hostname.includes(":") ? `[${hostname}]` : hostname}:${port}`;

  async function step<T>(what: string, work: () => Promise<T>): Promise<T> {
    try {
      return await withinLimit(work, timeoutMs, signal);
    } catch (cause) {
      throw new ConnectError(`cannot ${what} ${server}: ${describeIoError(cause)}`, { cause });
    }
  }

  let socket: Socket | undefined;
  try {
    const connection = await step("connect to", () => {
      // The runtime would take an empty name for localhost.
      if (hostname === "") throw new Error("the host name is empty");
      return opened(
        socket = connectSocket({ host: options.address ?? hostname, port, noDelay: true }),
      );
    });
    if (tls === "none") return connection;
    const handshake = clientHandshake(options);
    connection.offerTls((...clear) => step("start TLS with", () => handshake(...clear)));
    if (tls !== "starttls") await connection.startTls(NO_BYTES);
    return connection;
  } catch (error) {
    socket?.destroy();
    throw error;
  }
}

/** The connection over an outgoing socket, once it is made. */
export function opened(socket: Socket): Promise<SocketConnection> {
  return new Promise((resolve, reject) => {
    socket.once("connect", () => resolve(new SocketConnection(socket)));
    // A name with several addresses fails with one error for each.
    socket.on(
      "error",
      (error) => reject(error instanceof AggregateError ? error.errors[0] : error),
    );
  });
}
