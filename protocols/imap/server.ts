import { converse } from "../../lib/net/dialogue.ts";
import type { Client, Protocol } from "../../lib/net/protocol.ts";
import { Wire } from "../../lib/net/wire.ts";
import { Dispatcher } from "./dispatcher.ts";
import { FolderSummaries } from "./folder_summaries.ts";
import type { ImapOptions } from "./options.ts";
import { Session } from "./session.ts";
import { COMMANDS } from "./table.ts";

export type { ImapOptions };

/** IMAP4rev1 and IMAP4rev2 (RFC 3501, RFC 9051), for a listener to run. */
export function imapProtocol(options: ImapOptions): Protocol {
  const summaries = new FolderSummaries();
  return {
    alpn: ["imap"],
    busyReply: "* BYE [UNAVAILABLE] Too many connections, try again later\r\n",
    async serve(client: Client): Promise<void> {
      const wire = new Wire(client.connection);
      await using session = new Session(client, wire, options, COMMANDS, summaries);
      await converse(client, wire, options.timeouts, new Dispatcher(session));
    },
  };
}
