import { once } from "node:events";
import { type AddressInfo, createServer, type Server } from "node:net";
import { setImmediate } from "node:timers/promises";
import {
  type AcceptHandler,
  type Acceptor,
  BACKLOG,
  type SocketAddress,
  UNIX_ENDPOINT,
} from "./acceptor.ts";
import { SocketConnection } from "./socket_connection.ts";

const REARM_INTERVAL_MS = 500;

/** Listens with `node:net`, the only stack whose accepted sockets can move to TLS. */
export async function openNodeAcceptor(
  at: SocketAddress,
  handler: AcceptHandler<SocketConnection>,
  reusePort = false,
): Promise<Acceptor> {
  // Half-open, because a peer that has finished sending is still owed its replies.
  const server = createServer({ pauseOnConnect: true, allowHalfOpen: true, noDelay: true });
  server.on("connection", (socket) => {
    const connection = new SocketConnection(socket);
    // A peer that has reset already has no address, and must not pass for a local one.
    if ("port" in at && connection.remote === UNIX_ENDPOINT) connection.destroy();
    else handler.accepted(connection);
  });
  const place = "path" in at ? { path: at.path } : { host: at.address, port: at.port, reusePort };
  try {
    await once(server.listen({ ...place, backlog: BACKLOG }), "listening");
  } catch (error) {
    // `node:net` reports most causes as EINVAL; the same bind through Deno throws the true one.
    if ("port" in at) Deno.listen({ hostname: at.address, port: at.port, reusePort }).close();
    throw error;
  }
  server.on("error", (error) => handler.failed(error));
  const rearming = "port" in at ? setInterval(rearm, REARM_INTERVAL_MS, server) : undefined;
  return {
    endpoint: "path" in at
      ? UNIX_ENDPOINT
      : { address: at.address, port: (server.address() as AddressInfo).port },
    close(): Promise<void> {
      clearInterval(rearming);
      server.close();
      // The port is free on the loop's next turn; the `close` event would wait for connections too.
      return setImmediate();
    },
  };
}

/**
 * After a failed accept, as when descriptors run out, the runtime reports nothing and never looks
 * at the socket again. Listening once more wakes it, and changes nothing otherwise.
 */
function rearm(server: Server): void {
  (server as unknown as { _handle: { listen(backlog: number): void } })._handle.listen(BACKLOG);
}
