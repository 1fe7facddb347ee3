import { smtpProtocol } from "../../protocols/smtp/server.ts";
import { defineListener, type ServiceKind } from "../components.ts";
import { MAIL_LISTENER, prepareMailListener } from "../listeners/mail.ts";
import { defaulted, required } from "../schema/properties.ts";
import { boolean, domain, integer, size } from "../schema/values.ts";

const listener = defineListener({
  type: "smtp",
  classes: ["SMTPListener"],
  properties: {
    ...MAIL_LISTENER,
    localDomain: required(domain, "Mail for this domain is delivered; all other mail is refused."),
    hostname: defaulted(domain, "localhost", "This server's name, in greetings and trace headers."),
    authRequired: defaulted(boolean, "false", "Take mail only after a login."),
    maxMessageSize: defaulted(size, "35882577", "The largest message accepted."),
    maxRecipients: defaulted(integer(1), "100", "For one message."),
    maxTransactionsPerSession: defaulted(integer(0), "0", "Messages a connection. 0: no limit."),
  },
  prepare: (section, service, assembly) =>
    prepareMailListener(section, service, assembly, {
      name: "smtp",
      ports: { plain: 25, secure: 465 },
      needsLogin: section.settings.authRequired,
      create: (parts) => smtpProtocol({ ...section.settings, ...parts }),
    }),
});

export const smtpService: ServiceKind = {
  type: "smtp",
  classes: ["LocalDeliveryService"],
  listeners: [listener],
};
