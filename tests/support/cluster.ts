import { freePorts } from "../../scripts/support/ports.ts";
import { testCa, writePair } from "./certificates.ts";
import { gumdropServing } from "./cli.ts";
import { launch } from "./daemon.ts";
import { POSTGRES_PROGRAMS, startPostgres } from "./postgres.ts";
import { REDIS_PROGRAMS, startRedis } from "./redis.ts";
import { dial } from "./sockets.ts";
import { tempDir } from "./temp.ts";

export const CLUSTER_PROGRAMS = ["haproxy", ...REDIS_PROGRAMS, ...POSTGRES_PROGRAMS];
export const PROXY = "127.0.0.5";
export const PASSWORD = "cluster-password";
const NODE_ADDRESSES = ["127.0.0.11", "127.0.0.12"];
const EXAMPLE_PORTS = { smtp: 25, submission: 465, imap: 993, pop3: 995, health: 8081 };

type Service = keyof typeof EXAMPLE_PORTS;

interface ClusterOptions {
  users: string[];
  /** On 127.0.0.1, in clear. */
  smarthostPort: number;
  postgresSettings?: Record<string, string>;
}

/**
 * Runs config/examples/cluster.toml twice behind config/examples/haproxy.cfg, moved to loopback and
 * free ports, with Redis and PostgreSQL. For `await using`.
 */
export async function startCluster({ users, smarthostPort, postgresSettings }: ClusterOptions) {
  await using stack = new AsyncDisposableStack();
  const dir = stack.use(await tempDir());
  const redis = stack.use(
    await startRedis({ args: ["--maxmemory", "100mb", "--maxmemory-policy", "noeviction"] }),
  );
  const postgres = stack.use(await startPostgres(postgresSettings));
  const { url, open } = await postgres.newDatabase();
  const ca = await testCa();
  await writePair(dir.path, "server", await ca.issueServer(["localhost", ...NODE_ADDRESSES]));
  await dir.write(
    "users.toml",
    users.map((name) => `[[user]]\nname = "${name}"\npassword = "${PASSWORD}"\n`).join(""),
  );

  const examplePorts = Object.values(EXAMPLE_PORTS);
  const ports = freePorts(examplePorts.length);
  const moved = (port: number) => ports[examplePorts.indexOf(port)]!;
  const port = (service: Service) => moved(EXAMPLE_PORTS[service]);
  async function example(name: string) {
    return (await Deno.readTextFile(new URL(`../../config/examples/${name}`, import.meta.url)))
      .replaceAll("10.0.0.", "127.0.0.")
      .replace(/(?<=port = |\d:)\d+/g, (port) => `${moved(Number(port))}`);
  }
  const config = await dir.write(
    "cluster.toml",
    (await example("cluster.toml")).replace(
      /^# smarthost = .*/m,
      `smarthost = "127.0.0.1"\nrelay-port = ${smarthostPort}\nrelay-tls = "none"`,
    ),
  );

  async function startNode(address: string, index: number) {
    const name = `node${index + 1}`;
    const env = {
      NODE_NAME: `${name}.example.com`,
      NODE_ADDRESS: address,
      DATABASE_URL: url,
      REDIS_URL: `redis://:${redis.password}@127.0.0.1:${redis.port}`,
      GUMDROP_SECRET: "8c1f0b6e4d7a29355e90c3d1f7b2a648",
    };
    const serve = () => gumdropServing(["serve", config], { env });
    let process = await serve();
    stack.defer(async () => void await process.stop("SIGKILL"));
    return {
      name,
      address,
      pid: () => process.pid,
      stop: (signal: Deno.Signal) => process.stop(signal),
      start: async () => void (process = await serve()),
      /** The status and text of /readyz. */
      async readiness() {
        const response = await fetch(`http://${address}:${port("health")}/readyz`);
        return `${response.status} ${await response.text()}`;
      },
    };
  }
  // Together, so that both try to make the tables.
  const starting = NODE_ADDRESSES.map(startNode);
  await Promise.allSettled(starting);
  const nodes = await Promise.all(starting);

  const proxyConfig = await dir.write("haproxy.cfg", await example("haproxy.cfg"));
  const haproxy = await launch("haproxy", ["-W", "-db", "-f", proxyConfig], /Loading success/);
  stack.defer(() => haproxy.stop());
  const database = stack.use(open());
  const owned = stack.move();
  let clients = 0;
  return {
    nodes,
    redis,
    postgres,
    database,
    open,
    port,
    caPem: ca.caPem,
    /** Whether HAProxy, going by its log, counts the node as ready. */
    isInRotation: ({ name }: { name: string }) =>
      [...haproxy.output().matchAll(new RegExp(`Server mail/${name} is (UP|DOWN)`, "g"))]
        .at(-1)?.[1] !== "DOWN",
    /** Connects to a node or the proxy. Clients have many addresses, as the limits expect. */
    async dial(address: string, service: Service, from = `127.0.1.${1 + clients++ % 250}`) {
      const talker = await dial({ address, port: port(service) }, { from });
      try {
        if (service !== "smtp") await talker.startTls({ ca: ca.caPem });
        return talker;
      } catch (error) {
        talker.socket.destroy();
        throw error;
      }
    },
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

export type Cluster = Awaited<ReturnType<typeof startCluster>>;
