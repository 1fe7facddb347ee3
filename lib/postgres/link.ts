import { NO_BYTES } from "../bytes.ts";
import { messageOf } from "../errors.ts";
import { connect } from "../net/connect.ts";
import type { Connection } from "../net/connection.ts";
import { withinLimit } from "../net/deadline.ts";
import type { TrustOptions } from "../tls/client_options.ts";
import { PostgresError, type Sql } from "./sql.ts";

export interface PostgresOptions extends TrustOptions {
  readonly hostname: string;
  readonly port: number;
  readonly tls: "starttls" | "none";
  readonly user: string;
  readonly password?: string;
  readonly database: string;
  /** For connecting, for each statement, and for the wait for a free connection. */
  readonly timeoutMs: number;
}

/** The message SSLRequest: its length, then the code 1234 5679. */
const SSL_REQUEST = Uint8Array.of(0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f);
const WILLING = "S".charCodeAt(0);
const BIGINT_OID = 20;

/** What is used of pg's `Client`. */
interface Driver {
  connect(): Promise<void>;
  query(statement: { text: string; name?: string; values?: unknown }): Promise<{ rows?: unknown }>;
  setTypeParser(oid: number, parse: (text: string) => unknown): void;
  on(event: "error", listener: () => void): void;
  on(event: "notification", listener: (note: { channel: string; payload: string }) => void): void;
  end(): Promise<void>;
}

/** One logged-in connection. pg only speaks the protocol, over TLS that we have checked. */
export class Link implements Sql {
  /** Resolves when the connection has ended, for whatever reason. */
  readonly ended: Promise<void>;
  readonly #statementNames = new Map<string, string>();

  private constructor(
    private readonly driver: Driver,
    private readonly stream: { destroyed: boolean; destroy(): void } & NodeJS.EventEmitter,
    private readonly timeoutMs: number,
  ) {
    this.ended = new Promise((resolve) => stream.once("close", resolve));
    driver.on("error", () => stream.destroy());
    driver.setTypeParser(BIGINT_OID, Number);
  }

  static async open(options: PostgresOptions, signal: AbortSignal): Promise<Link> {
    const { default: pg } = await import("pg");
    const { ConnectionStream } = await import("../net/connection_stream.ts");
    const { user, password = "", database, timeoutMs } = options;
    const connection = await connect({ ...options, signal });
    try {
      if (options.tls === "starttls") {
        await withinLimit(() => upgrade(connection), timeoutMs, signal);
      }
      const stream = new ConnectionStream(connection);
      const asSocket = {
        setNoDelay: () => {},
        connect: () => queueMicrotask(() => stream.emit("connect")),
      };
      const driver = new pg.Client({
        stream: Object.assign(stream, asSocket),
        // All of these are given, so that pg takes none from the environment or ~/.pgpass.
        ...{ user, database, password: () => password, ssl: false, sslnegotiation: "postgres" },
        application_name: "gumdrop",
        statement_timeout: timeoutMs,
        // A node that hangs in a transaction must not keep its locks from the others.
        idle_in_transaction_session_timeout: timeoutMs,
      }) as Driver;
      const link = new Link(driver, stream, timeoutMs);
      await withinLimit(() => driver.connect(), timeoutMs, signal);
      return link;
    } catch (error) {
      connection.destroy();
      throw asPostgresError(error);
    }
  }

  get isOpen(): boolean {
    return !this.stream.destroyed;
  }

  async query<Row>(text: string, values?: readonly unknown[]): Promise<Row[]> {
    const statement = values ? { text, values, name: this.#nameOf(text) } : { text };
    try {
      // A little later than the server's own limit, which leaves the connection usable.
      const result = await withinLimit(() => this.driver.query(statement), this.timeoutMs + 1000);
      return (result.rows ?? []) as Row[];
    } catch (cause) {
      const error = asPostgresError(cause);
      if (error.code === undefined) this.destroy();
      throw error;
    }
  }

  onNotification(listener: (channel: string, payload: string) => void): void {
    this.driver.on("notification", ({ channel, payload }) => listener(channel, payload));
  }

  destroy(): void {
    this.stream.destroy();
  }

  /** Says goodbye, so that the server logs no complaint. */
  async close(): Promise<void> {
    if (this.isOpen) await withinLimit(() => this.driver.end(), 1000).catch(() => {});
    this.destroy();
  }

  /** A named statement is parsed and planned once for each connection. */
  #nameOf(text: string): string {
    const names = this.#statementNames;
    if (!names.has(text)) names.set(text, `s${names.size}`);
    return names.get(text)!;
  }
}

async function upgrade(connection: Connection): Promise<void> {
  await connection.write(SSL_REQUEST);
  const answer = await connection.read();
  if (answer?.length !== 1 || answer[0] !== WILLING) throw new Error("it does not offer TLS");
  await connection.startTls(NO_BYTES);
}

/** Keeps no cause: pg's errors quote the rows concerned. */
function asPostgresError(error: unknown): PostgresError {
  const { severity, code } = error as { severity?: string; code?: string };
  return new PostgresError(`PostgreSQL: ${messageOf(error)}`, severity ? code : undefined);
}
