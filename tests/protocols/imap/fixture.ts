import { imapProtocol } from "../../../protocols/imap/server.ts";
import { testAuthenticator } from "../../support/auth.ts";
import { MemorySession } from "../../support/transcript.ts";
import { memoryStore } from "./memory_store.ts";

export const NO_TIMEOUTS = {
  firstByte: Infinity,
  login: Infinity,
  idle: Infinity,
  command: Infinity,
};

class ImapSession extends MemorySession {
  /** Sends a command and returns all of its responses, the tagged one last. */
  async ask(command: string) {
    await this.send(`t ${command}`);
    return await this.until(/^t /);
  }
}

/** A server whose INBOX holds `messages` short messages. */
export function imapFixture({ messages = 3, folders = [], auth = {}, ...options } = {}) {
  const store = memoryStore(["INBOX", ...folders]);
  for (let n = 1; n <= messages; n++) store.inbox.add(`Subject: ${n}\r\n`);
  const { authenticator, emitted } = testAuthenticator(auth);
  const protocol = imapProtocol({
    authenticator,
    store,
    timeouts: NO_TIMEOUTS,
    requireTls: false,
    maxLineLength: 8192,
    maxLiteralSize: 1 << 20,
    ...options,
  });
  const connect = (connection = {}) => new ImapSession(protocol, connection);
  const after = (...commands: string[]) => async (connection = {}) => {
    const session = connect(connection);
    await session.expect("* OK ...");
    for (const command of commands) await session.play(`C: t ${command}\nS* t OK ...`);
    return session;
  };
  return {
    protocol,
    inbox: store.inbox,
    emitted,
    connect,
    greeted: after(),
    loggedIn: after("LOGIN alice wonderland"),
    selected: after("LOGIN alice wonderland", "SELECT INBOX"),
  };
}
