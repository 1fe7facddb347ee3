import type { Clock } from "../../clock.ts";
import { messageOf } from "../../errors.ts";
import type { LdapClient, LdapClientOptions } from "../../ldap/client.ts";
import type { LdapEntry } from "../../ldap/entry.ts";
import { LdapError, ResultCode } from "../../ldap/error.ts";
import { closingOnAbort, Pool } from "./pool.ts";

export interface Account {
  readonly dn: string;
  readonly password: string;
}

export interface DirectoryOptions
  extends Pick<LdapClientOptions, "port" | "tls" | "ca" | "certificate"> {
  /** Replicas of one directory. The last that worked is tried first. */
  readonly hosts: readonly string[];
  /** Who searches. Default: anonymous. */
  readonly account?: Account;
  readonly poolSize: number;
  /** For all the requests of one question together. */
  readonly timeoutMs: number;
  readonly clock: Clock;
}

interface Search {
  readonly base: string;
  readonly filter: string;
  readonly attributes: readonly string[];
  readonly limit: number;
}

/** RFC 4511 §4.5.1.8: an empty list would ask for them all. */
const NO_ATTRIBUTES = ["1.1"];
/** Answers about the user. Any other failure of a bind is the directory's own. */
const REFUSALS: readonly (number | undefined)[] = [
  ResultCode.invalidCredentials,
  ResultCode.inappropriateAuthentication,
  ResultCode.constraintViolation,
  ResultCode.noSuchObject,
];

/** The two things that a realm asks of a directory. Both throw when it cannot answer. */
export class Directory {
  readonly #searches: Pool<LdapClient>;
  /** RFC 4513 §4: a bind changes whose connection it is, so these never search. */
  readonly #binds: Pool<LdapClient>;
  #preferred = 0;

  constructor(private readonly options: DirectoryOptions) {
    const { poolSize: size, clock, account } = options;
    this.#searches = new Pool({ size, clock, open: (signal) => this.#open(signal, account) });
    this.#binds = new Pool({ size, clock, open: (signal) => this.#open(signal) });
  }

  /** Referrals, which Active Directory adds to every search from a domain's root, are ignored. */
  async search(search: Search, signal: AbortSignal): Promise<readonly LdapEntry[] | "too many"> {
    const { base, filter, limit } = search;
    const attributes = search.attributes.length > 0 ? search.attributes : NO_ATTRIBUTES;
    const { entries, truncated } = await this.#searches.use(
      signal,
      (client) => client.search({ base, scope: "sub", filter, attributes, sizeLimit: limit + 1 }),
    );
    return truncated || entries.length > limit ? "too many" : entries;
  }

  /** The directory's words if it refuses the password; undefined if it accepts. */
  async tryBind(dn: string, password: string, signal: AbortSignal): Promise<string | undefined> {
    try {
      await this.#binds.use(signal, (client) => client.bind(dn, password));
      return undefined;
    } catch (error) {
      if (error instanceof LdapError && REFUSALS.includes(error.resultCode)) {
        return error.diagnostic;
      }
      throw error;
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.#searches.close(), this.#binds.close()]);
  }

  async #open(signal: AbortSignal, account?: Account): Promise<LdapClient> {
    const { hosts, timeoutMs } = this.options;
    const first = this.#preferred;
    const failures: string[] = [];
    for (let tried = 0; tried < hosts.length; tried++) {
      const index = (first + tried) % hosts.length;
      // A silent host must leave time for the others.
      const share = AbortSignal.timeout(Math.ceil(timeoutMs / hosts.length));
      try {
        const client = await this.#connect(
          hosts[index]!,
          AbortSignal.any([signal, share]),
          account,
        );
        this.#preferred = index;
        return client;
      } catch (error) {
        signal.throwIfAborted();
        failures.push(messageOf(error));
      }
    }
    throw new Error(failures.join("; "));
  }

  async #connect(hostname: string, signal: AbortSignal, account?: Account): Promise<LdapClient> {
    const { LdapClient } = await import("../../ldap/client.ts");
    const { port, tls, ca, certificate, timeoutMs } = this.options;
    const options = { hostname, port, tls, ca, certificate, timeoutMs, signal };
    const client = await LdapClient.connect(options);
    if (!account) return client;
    try {
      await closingOnAbort(client, signal, () => client.bind(account.dn, account.password));
      return client;
    } catch (cause) {
      await client.close();
      throw new Error(`as ${account.dn} on ${hostname}, ${messageOf(cause)}`, { cause });
    }
  }
}
