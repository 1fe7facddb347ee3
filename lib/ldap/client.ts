import { connect, type ConnectOptions } from "../net/connect.ts";
import type { TlsInfo } from "../net/connection.ts";
import type { LdapEntry } from "./entry.ts";
import { LdapError, ResultCode } from "./error.ts";
import { joinRanges } from "./ranges.ts";
import {
  type Request,
  saslBindRequest,
  type SearchOptions,
  searchRequest,
  simpleBindRequest,
} from "./requests.ts";
import { asLdapError, Session } from "./session.ts";

export { LdapEntry } from "./entry.ts";
export { LdapError, ResultCode } from "./error.ts";
export type { SearchOptions } from "./requests.ts";

const DEFAULT_TIMEOUT_MS = 10_000;

/** `timeoutMs` also limits each operation. `signal` ends the connecting only. */
export type LdapClientOptions = ConnectOptions;

export interface SearchResult {
  readonly entries: readonly LdapEntry[];
  /** URLs of servers that hold more. They are never followed: that would send them passwords. */
  readonly referrals: readonly string[];
  /** More entries match than `sizeLimit`, or the server's own limit, lets through. */
  readonly truncated: boolean;
}

export interface SaslStep {
  /** The server has accepted the bind. Otherwise it waits for another step. */
  readonly done: boolean;
  /** May come with the last step too, as the server's proof. */
  readonly challenge: Uint8Array | undefined;
}

/** One connection to a directory (RFC 4511). Operations fail with `LdapError`. */
export class LdapClient implements AsyncDisposable {
  private constructor(private readonly session: Session) {}

  /** With `tls: "starttls"` it resolves only once TLS is on; there is no falling back. */
  static async connect(options: LdapClientOptions): Promise<LdapClient> {
    const { signal, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
    let session: Session | undefined;
    const abort = (): void => void session?.fail(signal?.reason);
    signal?.addEventListener("abort", abort);
    try {
      session = new Session(await connect({ ...options, timeoutMs }), timeoutMs);
      signal?.throwIfAborted();
      if (options.tls === "starttls") await session.startTls();
      session.listen();
      return new LdapClient(session);
    } catch (error) {
      throw session?.fail(error) ?? asLdapError(error);
    } finally {
      signal?.removeEventListener("abort", abort);
    }
  }

  /** True once either side has closed, or a fault or timeout has ended the connection. */
  get closed(): boolean {
    return this.session.closed;
  }

  get tls(): TlsInfo | undefined {
    return this.session.connection.tls;
  }

  /** A simple bind. A wrong password throws, with the result code `invalidCredentials`. */
  async bind(dn: string, password: string): Promise<void> {
    // RFC 4513 §5.1.2: servers may call such a bind a success, though it proves nothing.
    // One that reads C strings sees a password as empty if it starts with a NUL.
    if (dn === "" || password === "" || password.startsWith("\0")) {
      throw new LdapError("the bind was not sent", {
        resultCode: ResultCode.invalidCredentials,
        diagnostic: "the name or the password is empty",
        referrals: [],
      });
    }
    await this.#bind(simpleBindRequest(dn, password), [ResultCode.success]);
  }

  /** One round of a SASL bind (RFC 4513 §5.2.1.2). No credentials differ from empty ones. */
  saslBind(mechanism: string, credentials?: Uint8Array): Promise<SaslStep> {
    const accepted = [ResultCode.success, ResultCode.saslBindInProgress];
    return this.#bind(saslBindRequest(mechanism, credentials), accepted);
  }

  /** A base that another server holds throws, with the result code `referral`. */
  async search(options: SearchOptions): Promise<SearchResult> {
    const found = await this.#search(options);
    const entries: LdapEntry[] = [];
    for (const entry of found.entries) {
      const itself = { base: entry.dn, scope: "base", filter: "(objectClass=*)" } as const;
      const reread = async (attribute: string): Promise<LdapEntry | undefined> =>
        (await this.#search({ ...itself, attributes: [attribute] })).entries[0];
      entries.push(await joinRanges(entry, reread));
    }
    return { ...found, entries };
  }

  /** Unbinds and closes; operations under way fail. Never rejects, and is safe to call twice. */
  close(): Promise<void> {
    return this.session.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #search(options: SearchOptions): Promise<SearchResult> {
    const responses = await this.session.exchange(searchRequest(options, this.session.timeoutMs));
    const last = responses.at(-1);
    if (last?.kind !== "done") throw this.session.unexpected();
    const cut = last.result.resultCode === ResultCode.sizeLimitExceeded;
    if (!cut && last.result.resultCode !== ResultCode.success) {
      throw new LdapError("the search failed", last.result);
    }
    const entries = responses.flatMap((each) => each.kind === "entry" ? each.entry : []);
    const limit = options.sizeLimit || Infinity;
    return {
      entries: entries.slice(0, limit),
      referrals: responses.flatMap((each) => each.kind === "reference" ? each.urls : []),
      truncated: cut || entries.length > limit,
    };
  }

  async #bind(request: Request, accepted: readonly number[]): Promise<SaslStep> {
    const [response] = await this.session.exchange(request);
    if (response?.kind !== "bind") throw this.session.unexpected();
    const { result, challenge } = response;
    if (!accepted.includes(result.resultCode)) throw new LdapError("the bind failed", result);
    return { done: result.resultCode === ResultCode.success, challenge };
  }
}
