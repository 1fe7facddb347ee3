import { ok, READ_ONLY, type Reply } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";

/** RFC 3501 §6.4.3. The EXPUNGE responses go out with the other updates. */
export async function expunge(session: Session, args: CommandReader): Promise<Reply> {
  args.end();
  if (session.view.readOnly) return READ_ONLY;
  await removeDeleted(session);
  return ok("Expunged");
}

/** RFC 3501 §6.4.2: expunges without a word, and not at all after EXAMINE. */
export async function close(session: Session, args: CommandReader): Promise<Reply> {
  args.end();
  if (!session.view.readOnly) await removeDeleted(session);
  await session.deselect();
  return ok("Closed");
}

/** RFC 3691: CLOSE without the expunge. */
export async function unselect(session: Session, args: CommandReader): Promise<Reply> {
  args.end();
  await session.deselect();
  return ok("Unselected");
}

async function removeDeleted({ view: { folder }, summaries }: Session): Promise<void> {
  // Another program may have put \Deleted on a message.
  await folder.refresh();
  const { deleted } = summaries.of(folder);
  if (deleted.length > 0) await folder.expunge(deleted, "\\Deleted");
}
