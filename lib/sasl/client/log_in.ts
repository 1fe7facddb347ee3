import { SaslError } from "../error.ts";
import type { LogInOptions } from "./choice.ts";
import { ClientExchange } from "./exchange.ts";

export type { LogInOptions, MechanismChoice } from "./choice.ts";

/** What a server says next, unless it refuses. */
export type SaslReply =
  | { readonly kind: "challenge"; readonly data: Uint8Array }
  | { readonly kind: "success"; readonly data?: Uint8Array };

/** A protocol's framing of SASL. It throws when the server refuses, and times its own reads. */
export interface SaslLink {
  /** Asks for a mechanism. An undefined `initial` differs from an empty one. */
  start(mechanism: string, initial: Uint8Array | undefined): Promise<SaslReply>;
  /** Answers a challenge. */
  respond(response: Uint8Array): Promise<SaslReply>;
  /** Gives up in place of answering a challenge. What it gives or throws is ignored. */
  cancel(): Promise<unknown>;
  /** Whether `start` can carry this response. If not, it waits for a challenge. Default: yes. */
  carriesInitial?(mechanism: string, initial: Uint8Array): boolean;
}

/**
 * Logs in with the best mechanism that both sides allow, and gives the completed exchange. What
 * the link throws passes through. After a `SaslError` close the connection: the server may have
 * reported a success that it could not prove.
 */
export async function logIn(link: SaslLink, options: LogInOptions): Promise<ClientExchange> {
  const exchange = new ClientExchange(options);
  try {
    let reply = await open(link, exchange);
    while (reply.kind === "challenge") {
      const response = await exchange.respond(reply.data).catch((error) => cancel(link, error));
      reply = await link.respond(response);
    }
    await exchange.finish(reply.data);
    return exchange;
  } catch (error) {
    await exchange.abort();
    throw error;
  }
}

async function open(link: SaslLink, exchange: ClientExchange): Promise<SaslReply> {
  const { mechanism } = exchange;
  const initial = await exchange.start();
  if (!initial || (link.carriesInitial?.(mechanism, initial) ?? true)) {
    return await link.start(mechanism, initial);
  }
  // RFC 4422 §5: the server asks for it with a challenge. That should be empty, but some hold a
  // prompt, so it is not looked at.
  const { kind } = await link.start(mechanism, undefined);
  if (kind === "success") throw new SaslError("the server reported success before any response");
  return await link.respond(initial);
}

async function cancel(link: SaslLink, cause: unknown): Promise<never> {
  try {
    await link.cancel();
  } catch {
    // A server answers a cancel with a refusal (RFC 4422 §3.5), which says less than the cause.
  }
  throw cause;
}
