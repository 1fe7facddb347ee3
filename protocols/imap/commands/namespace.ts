import { FOLDER_SEPARATOR } from "../../../lib/mailbox/store.ts";
import { ok, type Reply } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";

/** RFC 9051 §6.3.10: one personal namespace, and none of other users or shared. */
export function namespace(session: Session, args: CommandReader): Reply {
  args.end();
  session.send(`NAMESPACE (("" "${FOLDER_SEPARATOR}")) NIL NIL`);
  return ok("Namespaces sent");
}
