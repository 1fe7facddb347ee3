import { KerberosError } from "./error.ts";
import { USAGE } from "./key.ts";
import type { KeytabEntry } from "./keytab.ts";
import {
  type ApRequest,
  type Authenticator,
  readAuthenticator,
  readTicketPart,
  type TicketPart,
} from "./messages.ts";
import { formatPrincipal, type PrincipalName, samePrincipal } from "./principal.ts";

/** How far clocks may differ (RFC 4120 §8.2). */
export const MAX_SKEW_MS = 5 * 60_000;
/** AD-IF-RELEVANT and AD-KDC-ISSUED. Any other type is a restriction (RFC 4120 §5.2.6). */
const IGNORABLE_AUTHORIZATION = [1, 4];

/** A request that is genuine and current. It may yet be a replay. */
export interface Verified {
  /** As the keytab names it. */
  readonly service: PrincipalName;
  readonly ticket: TicketPart;
  readonly authenticator: Authenticator;
}

/** The checks of RFC 4120 §3.2.3, against the keys of one service. Throws a `KerberosError`. */
export function verifyRequest(
  request: ApRequest,
  keys: readonly KeytabEntry[],
  now: number,
): Verified {
  if (request.userToUser) throw new KerberosError("user-to-user tickets are not accepted");
  const { service, ticket } = openTicket(request, keys);
  const plain = ticket.sessionKey.decrypt(USAGE.authenticator, request.authenticator.cipher);
  if (!plain) throw new KerberosError("the authenticator does not belong to the ticket");
  const authenticator = readAuthenticator(plain);
  const fault = timeFault(ticket, authenticator, now) ?? clientFault(ticket, authenticator);
  if (fault) throw new KerberosError(fault);
  return { service, ticket, authenticator };
}

function openTicket(
  { service, ticket }: ApRequest,
  keys: readonly KeytabEntry[],
): Omit<Verified, "authenticator"> {
  // Active Directory issues a ticket in whatever case the client asked for it.
  const wanted = formatPrincipal(service).toLowerCase();
  const named = keys.filter(({ principal }) => formatPrincipal(principal).toLowerCase() === wanted);
  if (named.length === 0) throw new KerberosError("the ticket is for another service");
  // Every version is tried, as keytabs made for Active Directory often number their keys wrongly.
  for (const { key, principal } of named.filter(({ key }) => key.type === ticket.type)) {
    const plain = key.decrypt(USAGE.ticket, ticket.cipher);
    if (plain) return { service: principal, ticket: readTicketPart(plain) };
  }
  const versions = [...new Set(named.map(({ version }) => version))].join(", ");
  throw new KerberosError(
    `no key opens the ticket, of encryption type ${ticket.type} and key version ` +
      `${ticket.keyVersion ?? "unknown"}; the keytab has version ${versions}`,
  );
}

function timeFault(ticket: TicketPart, { time }: Authenticator, now: number): string | undefined {
  if (Math.abs(time - now) > MAX_SKEW_MS) return "the clocks differ by more than five minutes";
  if (ticket.invalid || ticket.startTime - now > MAX_SKEW_MS) return "the ticket is not yet valid";
  return now - ticket.endTime > MAX_SKEW_MS ? "the ticket has expired" : undefined;
}

function clientFault(ticket: TicketPart, authenticator: Authenticator): string | undefined {
  const { components } = ticket.client;
  if (!samePrincipal(ticket.client, authenticator.client)) {
    return "the authenticator and the ticket name different clients";
  }
  // Once joined, the one component `a/b` could pass for the two of another principal.
  if (components.length === 0 || components.some((part) => !part || part.includes("/"))) {
    return "the client's name is ambiguous";
  }
  // RFC 8062 §3.
  if (components.join("/") === "WELLKNOWN/ANONYMOUS") return "the ticket is anonymous";
  // RFC 4120 §2.7.
  if (ticket.uncheckedTransit) return "the KDC did not check the realms that the ticket crossed";
  const types = [...ticket.authorizationTypes, ...authenticator.authorizationTypes];
  return types.every((type) => IGNORABLE_AUTHORIZATION.includes(type))
    ? undefined
    : "the ticket carries an unknown restriction";
}
