import { Duplex } from "node:stream";
import tls from "node:tls";

/** The first flight of a real client. */
export function captureHello(options: tls.ConnectionOptions = {}) {
  return new Promise<Uint8Array>((resolve) => {
    const socket = new Duplex({
      read() {},
      write(chunk) {
        resolve(new Uint8Array(chunk));
        client.destroy();
      },
    });
    const client = tls.connect({ socket, servername: "hello.test", ...options });
  });
}
