import { pop3Protocol } from "../../../protocols/pop3/server.ts";
import { testAuthenticator } from "../../support/auth.ts";
import { fakeClock } from "../../support/log.ts";
import { testStore } from "../../support/mail.ts";
import { MemorySession } from "../../support/transcript.ts";

export const FIRST = "Subject: one\r\n\r\nHello\r\n.hidden\r\n.\r\nBye\r\n";
export const SECOND = "Subject: two\r\n\r\nAgain\r\n";
export const NO_TIMEOUTS = {
  firstByte: Infinity,
  login: Infinity,
  idle: Infinity,
  command: Infinity,
};

/** A POP3 service over a real Maildir, for `await using`. `auth` adjusts the authenticator. */
export async function pop3Fixture({ auth = {}, messages = [], ...settings } = {}) {
  const clock = fakeClock(Date.now());
  const mail = await testStore({ clock });
  for (const text of messages) await mail.deliver("alice", text);
  const { authenticator, emitted } = testAuthenticator({ protocol: "pop3", ...auth });
  const sessions = new AsyncDisposableStack();
  sessions.use(mail);
  const options = {
    authenticator,
    store: mail.store,
    clock,
    timeouts: NO_TIMEOUTS,
    requireTls: false,
    greeting: "POP3 server ready",
    loginDelayMs: 0,
    enableUtf8: true,
    enablePipelining: true,
    expireDays: -1,
    ...settings,
  };

  /** Each connection comes through a listener of its own. */
  async function connect({ tls = "on", ...overrides } = {}) {
    const protocol = pop3Protocol({ ...options, ...overrides });
    const session = sessions.use(new MemorySession(protocol, { tls }));
    await session.expect(`+OK ${options.greeting}`);
    return session;
  }

  async function logIn(overrides = {}) {
    const session = await connect(overrides);
    await session.play("C: USER alice\nS: +OK...\nC: PASS wonderland\nS: +OK...");
    return session;
  }

  const dispose = () => sessions.disposeAsync();
  return { mail, clock, emitted, options, connect, logIn, [Symbol.asyncDispose]: dispose };
}

/** The lines of a multi-line response, as sent. */
export async function linesOf(session, command) {
  await session.send(command);
  await session.expect("+OK...");
  return (await session.until(".")).slice(0, -1);
}
