// bare.ts STACK PORT CERT KEY DIR: a TLS server with none of Gumdrop's code. It greets, then takes
// each read for a command: "bulk" sends 64 MiB, "store" saves 4 KB durably, and all else gets "ok".
import { createServer } from "node:tls";

const [stack, port, certFile = "", keyFile = "", dir = ""] = Deno.args;
const pair = { cert: Deno.readTextFileSync(certFile), key: Deno.readTextFileSync(keyFile) };
const OK = new TextEncoder().encode("ok\r\n");
const CHUNK = new Uint8Array(256 * 1024);
const BULK_CHUNKS = 256;
let stored = 0;

async function answer(
  request: Uint8Array,
  write: (bytes: Uint8Array) => Promise<unknown>,
): Promise<void> {
  const letter = String.fromCharCode(request[0] ?? 0);
  if (letter === "b") {
    for (let sent = 0; sent < BULK_CHUNKS; sent++) await write(CHUNK);
    return;
  }
  if (letter === "s") await store(`${dir}/${stored++}`);
  await write(OK);
}

async function store(path: string): Promise<void> {
  using file = await Deno.open(`${path}.tmp`, { write: true, createNew: true });
  await file.write(CHUNK.subarray(0, 4096));
  await file.sync();
  await Deno.rename(`${path}.tmp`, path);
  using folder = await Deno.open(dir);
  await folder.sync();
}

async function serveDeno(connection: Deno.TlsConn): Promise<void> {
  using _closing = connection;
  async function write(bytes: Uint8Array): Promise<void> {
    while (bytes.length > 0) bytes = bytes.subarray(await connection.write(bytes));
  }
  const buffer = new Uint8Array(64);
  await write(OK);
  while (await connection.read(buffer) !== null) await answer(buffer, write);
}

if (stack === "node:tls") {
  createServer(pair, (socket) => {
    const write = (bytes: Uint8Array) => new Promise((resolve) => socket.write(bytes, resolve));
    socket.setNoDelay(true).on("error", () => socket.destroy());
    socket.on("data", (request: Uint8Array) => answer(request, write)).write(OK);
  }).listen(Number(port), "127.0.0.1");
} else {
  const listener = Deno.listenTls({ hostname: "127.0.0.1", port: Number(port), ...pair });
  // Clients hang up without a word.
  for await (const connection of listener) serveDeno(connection).catch(() => {});
}
