import { concatBytes, encodeUtf8 } from "../../lib/bytes.ts";
import type { RelayEnvelope } from "./relay/relay.ts";
import { newMessageId } from "./submission.ts";
import { formatDate } from "./trace.ts";
import { decodeXtext } from "./xtext.ts";

/** Tells a sender that the recipients have the message (RFC 3464 §2, RFC 6533 §4). */
export function deliveryReport(
  { from, envid, utf8, recipients }: RelayEnvelope,
  header: Uint8Array,
  hostname: string,
  now: number,
): Uint8Array {
  const boundary = crypto.randomUUID();
  const status = utf8 ? "global-delivery-status" : "delivery-status";
  const lines = [
    `From: Mail Delivery System <MAILER-DAEMON@${hostname}>`,
    `To: <${from}>`,
    "Subject: Your message was delivered",
    `Date: ${formatDate(new Date(now))}`,
    `Message-ID: ${newMessageId(hostname)}`,
    "Auto-Submitted: auto-replied",
    "MIME-Version: 1.0",
    `Content-Type: multipart/report; report-type=${status};\r\n\tboundary="${boundary}"`,
    "",
    `--${boundary}`,
    "Content-Type: text/plain; charset=utf-8",
    "",
    "Your message is in the mailbox of:",
    ...recipients.map(({ address }) => `  <${address}>`),
    "",
    `--${boundary}`,
    `Content-Type: message/${status}`,
    "",
    ...envid ? [`Original-Envelope-Id: ${decodeXtext(envid)}`] : [],
    `Reporting-MTA: dns; ${hostname}`,
    ...recipients.flatMap(({ address, orcpt }) => [
      "",
      ...orcpt ? [`Original-Recipient: ${decodeXtext(orcpt)}`] : [],
      `Final-Recipient: ${utf8 ? "utf-8" : "rfc822"}; ${address}`,
      "Action: delivered",
      "Status: 2.0.0",
    ]),
    "",
    `--${boundary}`,
    `Content-Type: ${utf8 ? "message/global-headers" : "text/rfc822-headers"}`,
    "",
    "",
  ];
  return concatBytes([
    encodeUtf8(lines.join("\r\n")),
    header,
    encodeUtf8(`\r\n--${boundary}--\r\n`),
  ]);
}
