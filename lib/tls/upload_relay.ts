import { Duplex } from "node:stream";
import type { Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import type { TLSSocket } from "node:tls";
import { concatBytes } from "../bytes.ts";
import type { SocketReader, Valve } from "../net/socket_reader.ts";

/** Far above the few tickets and key updates that a server sends unasked. */
const MAX_HELD_BYTES = 16 * 1024;

/**
 * Stands between TLS and the socket of a connection whose end marks the end of an upload.
 *
 * The runtime reports close_notify and a bare FIN alike. The relay never passes the FIN on, so TLS
 * ends in good order only on close_notify, and fails otherwise (RFC 8446 §6.1).
 *
 * It also holds TLS 1.3's tickets back until the upload is over. A client that closes without
 * having read them resets the connection, and its system drops whatever was still to be sent.
 */
export class UploadRelay implements Valve {
  /** What TLS runs over. */
  readonly stream: Duplex = new Duplex({
    read: (): void => {},
    write: (chunk: Uint8Array, _encoding, done): void => this.#send(chunk, done),
    final: (done): void => void this.transport.end(() => done()),
  });
  #holding = (): boolean => false;
  #held: Uint8Array[] = [];
  #heldBytes = 0;
  #gate: PromiseWithResolvers<void> | undefined;

  constructor(private readonly transport: Socket, private readonly input: SocketReader) {
    // Every failure reaches the TLS socket too.
    this.stream.on("error", () => {});
    transport.once("close", () => this.resume());
  }

  /** Feeds `socket` with `first`, then with whatever arrives. */
  start(socket: TLSSocket, first: Uint8Array, sendsTickets: boolean): void {
    const { _handle: handle } = socket as unknown as { _handle: { isEstablished(): boolean } };
    this.#holding = (): boolean =>
      sendsTickets && !socket.destroyed && !socket.writableEnded && handle.isEstablished();
    this.#feed(socket, first).catch((error: Error) => socket.destroy(error));
  }

  pause(): void {
    if (!this.transport.destroyed) this.#gate ??= Promise.withResolvers();
  }

  resume(): void {
    this.#gate?.resolve();
    this.#gate = undefined;
  }

  async #feed(socket: TLSSocket, first: Uint8Array): Promise<void> {
    let failure: unknown = new Error("the connection ended without TLS close_notify");
    try {
      for (let chunk: Uint8Array | null = first; chunk; chunk = await this.input.read()) {
        this.stream.push(chunk);
        await this.#gate?.promise;
      }
    } catch (error) {
      failure = error;
    }
    // What has been pushed is decrypted, and its end reported, before the loop's next turn.
    await setImmediate();
    if (!socket.readableEnded) throw failure;
  }

  #send(chunk: Uint8Array, done: (error?: Error | null) => void): void {
    this.#held.push(chunk);
    this.#heldBytes += chunk.length;
    if (this.#holding() && this.#heldBytes <= MAX_HELD_BYTES) return done();
    this.#heldBytes = 0;
    this.transport.write(concatBytes(this.#held.splice(0)), done);
  }
}
