import { messageOf } from "../../lib/errors.ts";
import { Hangup } from "../../lib/net/wire.ts";
import { DataDecoder } from "./data_decoder.ts";
import { tooLarge } from "./envelope.ts";
import { Intake } from "./intake.ts";
import { formatReply, type Reply, reply } from "./reply.ts";
import type { Envelope, Handover } from "./router.ts";
import type { Session } from "./session.ts";

/** How far past the size limit a message is read, so that its sender gets to hear the refusal. */
export const MAX_EXCESS_BYTES = 64 * 1024 * 1024;
const GO_AHEAD: Reply = { code: 354, lines: ["End data with <CR><LF>.<CR><LF>"] };

/** DATA (RFC 5321 §4.1.1.4). Whatever the outcome, the transaction is over. */
export async function receiveMessage(session: Session): Promise<Reply> {
  const envelope = session.envelope!;
  session.envelope = undefined;
  const handover = await session.router.begin(envelope);
  try {
    session.wire.write(formatReply(GO_AHEAD));
    const intake = new Intake(session, envelope, handover);
    await readMessage(session, intake);
    await intake.finish();
    logAccepted(session, envelope, intake.size);
  } finally {
    await release(session, handover);
  }
  session.allowance.renew();
  return reply(250, "2.0.0", `Accepted as ${envelope.id}`);
}

/** Reads to the end of the data or hangs up: no part of a message is ever taken for a command. */
async function readMessage({ wire, settings }: Session, intake: Intake): Promise<void> {
  const decoder = new DataDecoder();
  while (intake.size <= settings.maxMessageSize + MAX_EXCESS_BYTES) {
    const { content, rest } = decoder.push(await wire.readSome());
    await intake.write(content);
    if (rest) return wire.unread(rest);
  }
  wire.write(formatReply(tooLarge(settings.maxMessageSize, "").reply));
  throw new Hangup("abuse", "endless message");
}

/** A failure to tidy up must not replace the outcome, or a stored message would be sent again. */
async function release({ client }: Session, handover: Handover): Promise<void> {
  try {
    await handover[Symbol.asyncDispose]();
  } catch (error) {
    client.log.error("cannot remove a draft", { reason: messageOf(error) });
  }
}

function logAccepted({ client, principal }: Session, envelope: Envelope, size: number): void {
  client.log.info("message accepted", {
    id: envelope.id,
    from: envelope.sender?.text ?? "",
    to: envelope.recipients.map(({ mailbox }) => mailbox.text).join(", "),
    size,
    user: principal?.name,
    tls: client.connection.tls !== undefined,
  });
}
