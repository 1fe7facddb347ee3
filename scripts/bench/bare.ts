import { Buffer } from "node:buffer";
import { join } from "node:path";
import { freePort } from "../support/ports.ts";
import { ROOT } from "../support/project.ts";
import type { Figure, Setting } from "./benchmark.ts";
import { compare, type Contender, repeat } from "./compare.ts";
import { LineClient } from "./line_client.ts";
import { homeFor, type Running, startDaemon } from "./servers/daemon.ts";
import { makeSite } from "./site.ts";

const PROGRAM = join(ROOT, "scripts/bench/servers/bare.ts");
const BULK_MIB = 64;
const CLIENTS = 4;
/** Shorter than usual, as there are many contests. */
const ROUND_MS = 700;

/** What the runtime costs by itself, which no tuning of Gumdrop can get under. */
export async function* bare(setting: Setting): AsyncIterable<Figure> {
  await using stack = new AsyncDisposableStack();
  const site = await makeSite(setting);
  const servers: { server: Running; clients: LineClient[] }[] = [];
  for (const name of ["Deno.listenTls", "node:tls"]) {
    const port = freePort();
    const args = [name, String(port), site.certFile, site.keyFile, await homeFor("bare", site)];
    const command = [Deno.execPath(), "run", "-A", PROGRAM, ...args] as const;
    const server = stack.use(await startDaemon(name, command, port, site));
    const clients: LineClient[] = [];
    while (clients.length < CLIENTS) clients.push(stack.use(await connect(server)));
    servers.push({ server, clients });
  }

  function each(
    exchange: (client: LineClient, server: Running) => Promise<unknown>,
    unitsEach: number = 1,
  ): Contender[] {
    return servers.map(({ server, clients }) => {
      const exchanges = clients.map((client) => () => exchange(client, server));
      return { server, round: () => repeat(exchanges, { unitsEach, ms: ROUND_MS }) };
    });
  }

  const handshakes = each(async (_, server) => (await connect(server))[Symbol.dispose]());
  yield* compare({ title: "Bare TLS handshake", unit: "connection" }, handshakes, setting);
  const trips = each((client) => client.ask("ping", /./, "ok"));
  yield* compare({ title: "Bare TLS round trip", unit: "request" }, trips, setting);
  const zeros = Buffer.alloc(BULK_MIB * 2 ** 20);
  const bulk = each(
    (client) => client.send("bulk").then(() => client.expectBytes(zeros)),
    BULK_MIB,
  );
  yield* compare({ title: "Bare bulk TLS", unit: "MiB" }, bulk, setting);
  const stores = each((client) => client.ask("store", /./, "ok")).slice(0, 1);
  yield* compare({ title: "Bare write, fsync, rename", unit: "file" }, stores, setting);
}

async function connect(server: Running): Promise<LineClient> {
  const client = await LineClient.connect(server);
  await client.expect(/./, "ok");
  return client;
}
