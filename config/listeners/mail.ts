import type { Authenticator, AuthenticatorOptions } from "../../lib/auth/authenticator.ts";
import type { Clock } from "../../lib/clock.ts";
import { OperatorError } from "../../lib/errors.ts";
import type { MailStore } from "../../lib/mailbox/store.ts";
import type { Timeouts } from "../../lib/net/dialogue.ts";
import { listen } from "../../lib/net/listener.ts";
import type { Protocol } from "../../lib/net/protocol.ts";
import type { Assembly, Component } from "../assembly.ts";
import { type PreparedListener, reference } from "../components.ts";
import { allParts, Mistake } from "../problems.ts";
import { defaulted, optional, type Section, unsupported } from "../schema/properties.ts";
import { boolean, text, timeout } from "../schema/values.ts";
import { BINDING, resolveBinding, socketsOf } from "./binding.ts";
import {
  guardFindings,
  joinFindings,
  kerberosFindings,
  loginFindings,
  timeoutFindings,
  tlsFindings,
  unixGuardFindings,
} from "./facts.ts";
import { createGuard, GUARD } from "./guard.ts";
import { loadAcceptor } from "./kerberos.ts";
import { createAuthenticator, LOGIN } from "./login.ts";
import { HOW_TO_SET_A_KEY, loadTlsPolicy, TLS } from "./tls.ts";

export const SESSION = {
  requireTls: defaulted(boolean, "false", "In clear, refuse everything but the upgrade."),
  readTimeout: defaulted(timeout, "30s", "From the greeting to the client's first byte."),
  loginTimeout: defaulted(timeout, "60s", "From the greeting to a login, where one is required."),
  idleTimeout: defaulted(timeout, "5m", "Between commands."),
  commandTimeout: defaulted(timeout, "5m", "For a whole command. Steady transfers earn more."),
};

export const MAILBOXES = {
  mailboxFactory: optional(reference("mailbox-factory"), "Where mail is. Default: the only one."),
  requiredRole: optional(text, "A role that a login needs."),
  quotaManager: unsupported("Gumdrop does not have mail quotas; remove the property"),
  telemetryConfig: unsupported("Gumdrop does not export telemetry; remove the property"),
};

/** What SMTP, IMAP and POP3 listeners all take. */
export const MAIL_LISTENER = { ...BINDING, ...TLS, ...GUARD, ...LOGIN, ...SESSION, ...MAILBOXES };

const NO_RECIPIENTS = "the realm knows no recipients, so all mail is refused; " +
  "set recipients-file, or chain it with a directory";

type MailSection = Section<typeof MAIL_LISTENER>;

/** What every mail protocol is built from. */
export interface MailParts {
  readonly authenticator: Authenticator;
  readonly store: MailStore;
  readonly clock: Clock;
  readonly timeouts: Timeouts;
  readonly requireTls: boolean;
}

export interface MailProtocol {
  readonly name: string;
  readonly ports: { readonly plain: number; readonly secure: number };
  readonly needsLogin: boolean;
  readonly withheld?: AuthenticatorOptions["withheld"];
  /** Warns of settings that the logins on offer leave without effect. */
  review?(authenticator: Authenticator): void;
  create(parts: MailParts): Protocol;
}

export async function prepareMailListener(
  section: MailSection,
  service: string,
  assembly: Assembly,
  { name: protocol, ports, needsLogin, withheld, review, create }: MailProtocol,
): Promise<PreparedListener> {
  const { settings, at } = section;
  const { problems, clock, events } = assembly;
  const { secure, requireTls, requiredRole } = settings;
  const [bind, policy, { realm, openStore }, kerberos] = await allParts([
    problems.blame(at, () => resolveBinding(settings, secure ? ports.secure : ports.plain)),
    problems.blame(at, () => loadTlsPolicy(section, assembly)),
    problems.blame(at, () => resolveMailboxes(section, assembly)),
    problems.blame(at, () => loadAcceptor(section, protocol, assembly)),
  ]);
  if (protocol === "smtp" && realm.product.validateBearerToken && !realm.product.userExists) {
    problems.warn(at, NO_RECIPIENTS);
  }
  if (requireTls && !policy) {
    throw new Mistake(
      section.originOf("requireTls"),
      `require-tls needs a key: ${HOW_TO_SET_A_KEY}`,
    );
  }
  const clientCertificates = settings.needClientAuth || settings.wantClientAuth;
  const context = { service, protocol, realm, requiredRole, clientCertificates, kerberos };
  const authenticator = await createAuthenticator(section, { ...context, withheld }, assembly);
  review?.(authenticator);
  const timeouts: Timeouts = {
    firstByte: settings.readTimeout,
    login: settings.loginTimeout,
    idle: settings.idleTimeout,
    command: settings.commandTimeout,
  };
  const sockets = socketsOf(bind);
  // Listeners on port 0 have the same sockets until they are open.
  const scope = `${service} ${sockets.join(" ")} ${at.line ?? at.keyPath}`;
  return {
    protocol,
    transport: secure ? "tls" : policy ? "starttls" : "plain",
    sockets,
    ...joinFindings(
      tlsFindings(settings, policy, clock.now()),
      loginFindings(settings, authenticator, policy !== undefined),
      kerberosFindings(settings, kerberos?.principals(protocol)),
      "path" in bind ? unixGuardFindings(settings) : guardFindings(settings),
      timeoutFindings(timeouts, needsLogin),
    ),
    start: async () =>
      await listen({
        service,
        protocol: create({ authenticator, store: await openStore(), clock, timeouts, requireTls }),
        bind,
        tls: policy && { mode: secure ? "implicit" : "starttls", policy: () => policy },
        handshakeTimeoutMs: settings.connectionTimeout,
        guard: createGuard(settings, service, scope, assembly),
        events,
        log: assembly.log.with({ listener: settings.name }),
      }),
  };
}

/** Stands in on a service without a realm, where nobody can log in or be sent mail. */
const NO_MAIL: MailStore = {
  draft: () => Promise.reject(new Error("there is no mailbox-factory")),
  account: () => {
    throw new Error("there is no mailbox-factory");
  },
  close: () => Promise.resolve(),
};

async function resolveMailboxes(
  { settings, at }: MailSection,
  assembly: Assembly,
): Promise<{ realm: Component<"realm">; openStore: () => Promise<MailStore> }> {
  const [realm, factory] = await allParts([
    assembly.resolveOrOnly("realm", settings.realm, at),
    assembly.resolveOrOnly("mailbox-factory", settings.mailboxFactory, at),
  ]);
  if (realm && factory) return { realm, openStore: factory.product };
  if (realm) throw new OperatorError('mail needs a mailbox-factory, such as one of type "maildir"');
  if (factory) throw new OperatorError("mail needs a realm, which says who has a mailbox");
  assembly.problems.warn(at, "there is no realm, so nobody can log in or be sent mail");
  return { realm: { id: "none", product: {} }, openStore: () => Promise.resolve(NO_MAIL) };
}
