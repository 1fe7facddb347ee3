import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import {
  type AcceptHandler,
  type Acceptor,
  BACKLOG,
  type SocketAddress,
  UNIX_ENDPOINT,
} from "./acceptor.ts";
import { SocketConnection } from "./socket_connection.ts";

/** Listens with `node:net`, the only stack whose accepted sockets can move to TLS. */
export async function openNodeAcceptor(
  at: SocketAddress,
  handler: AcceptHandler<SocketConnection>,
): Promise<Acceptor> {
  // Half-open, because a peer that has finished sending is still owed its replies.
  const server = createServer({ pauseOnConnect: true, allowHalfOpen: true, noDelay: true });
  server.on("connection", (socket) => {
    const connection = new SocketConnection(socket);
    // A peer that has reset already has no address, and must not pass for a local one.
    if ("port" in at && connection.remote === UNIX_ENDPOINT) connection.destroy();
    else handler.accepted(connection);
  });
  const place = "path" in at ? { path: at.path } : { host: at.address, port: at.port };
  try {
    await once(server.listen({ ...place, backlog: BACKLOG }), "listening");
  } catch (error) {
    // `node:net` reports most causes as EINVAL; the same bind through Deno throws the true one.
    if ("port" in at) Deno.listen({ hostname: at.address, port: at.port }).close();
    throw error;
  }
  server.on("error", (error) => handler.failed(error));
  return {
    endpoint: "path" in at
      ? UNIX_ENDPOINT
      : { address: at.address, port: (server.address() as AddressInfo).port },
    close: (): void => void server.close(),
  };
}
