import { imapProtocol } from "../../protocols/imap/server.ts";
import { defineListener, type ServiceKind } from "../components.ts";
import { MAIL_LISTENER, prepareMailListener } from "../listeners/mail.ts";
import { defaulted, unsupported } from "../schema/properties.ts";
import { size, timeout } from "../schema/values.ts";

const LACKING = unsupported("Gumdrop does not have this extension; remove the property", "false");

const listener = defineListener({
  type: "imap",
  classes: ["IMAPListener"],
  properties: {
    ...MAIL_LISTENER,
    idleTimeout: defaulted(timeout, "30m", "Between commands; RFC 9051 asks for 30 minutes."),
    maxLineLength: defaulted(size, "8192", "The longest command line, without its literals."),
    maxLiteralSize: defaulted(size, "25M", "The largest literal."),
    enableIdle: LACKING,
    enableNamespace: LACKING,
    enableQuota: LACKING,
    enableMove: LACKING,
    enableCondstore: LACKING,
    enableQresync: LACKING,
    serverIdFields: LACKING,
  },
  prepare: (section, service, assembly) =>
    prepareMailListener(section, service, assembly, {
      name: "imap",
      ports: { plain: 143, secure: 993 },
      needsLogin: true,
      create: (parts) => imapProtocol({ ...section.settings, ...parts }),
    }),
});

export const imapService: ServiceKind = {
  type: "imap",
  classes: ["DefaultIMAPService", "IMAPService"],
  listeners: [listener],
};
