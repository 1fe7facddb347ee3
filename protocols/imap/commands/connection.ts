import { capabilityData } from "../capabilities.ts";
import { formatReply, ok, type Reply } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";

/** RFC 3501 §6.1.1. */
export function capability(session: Session, args: CommandReader): Reply {
  args.end();
  session.send(capabilityData(session));
  return ok("Capabilities listed");
}

/** RFC 3501 §6.1.2. The dispatcher sends the updates that a client polls for. */
export function noop(_session: Session, args: CommandReader): Reply {
  args.end();
  return ok("Done");
}

/** RFC 3501 §6.1.3. */
export function logout(session: Session, args: CommandReader): Reply {
  args.end();
  session.bye("Logging out");
  return ok("Logged out");
}

/** RFC 3501 §6.2.1. Before login a session keeps nothing that the client said in clear. */
export async function startTls({ wire }: Session, args: CommandReader): Promise<Reply> {
  args.end();
  const reply = ok("Begin TLS now");
  args.answered = true;
  await wire.startTls(formatReply(args.tag, reply));
  return reply;
}
