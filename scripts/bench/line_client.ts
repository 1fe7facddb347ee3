import { decodeLatin1, encodeUtf8 } from "../../lib/bytes.ts";

const REPLY_TIMEOUT_MS = 30_000;

/** Just enough of a client to drive a line protocol over TLS on loopback. */
export class LineClient {
  readonly #connection: Deno.TlsConn;
  readonly #buffer = new Uint8Array(4096);

  private constructor(connection: Deno.TlsConn) {
    this.#connection = connection;
  }

  /** Every handshake is a full one: the runtime's client keeps no session between connections. */
  static async connect(port: number, caPem: string): Promise<LineClient> {
    const tcp = await Deno.connect({ hostname: "127.0.0.1", port });
    tcp.setNoDelay(true);
    return new LineClient(await Deno.startTls(tcp, { hostname: "localhost", caCerts: [caPem] }));
  }

  /** Sends a line, then does as `expect`. */
  async ask(line: string, last: RegExp, wanted: string): Promise<void> {
    let bytes = encodeUtf8(`${line}\r\n`);
    while (bytes.length > 0) bytes = bytes.subarray(await this.#connection.write(bytes));
    await this.expect(last, wanted);
  }

  /** Reads up to the line that matches `last`, and throws unless it starts with `wanted`. */
  async expect(last: RegExp, wanted: string): Promise<void> {
    const timer = setTimeout(() => this.#connection.close(), REPLY_TIMEOUT_MS);
    try {
      const line = await this.#readUntil(last);
      if (!line.startsWith(wanted)) throw new Error(`expected ${wanted}, got ${line}`);
    } finally {
      clearTimeout(timer);
    }
  }

  async #readUntil(last: RegExp): Promise<string> {
    let text = "";
    while (true) {
      const count = await this.#connection.read(this.#buffer);
      if (count === null) throw new Error(`the server hung up after: ${text}`);
      text += decodeLatin1(this.#buffer.subarray(0, count));
      const line = text.split("\r\n").slice(0, -1).find((line) => last.test(line));
      if (line !== undefined) return line;
    }
  }

  [Symbol.dispose](): void {
    this.#connection[Symbol.dispose]();
  }
}
