import { FOLDER_SEPARATOR, INBOX } from "../../../lib/mailbox/store.ts";
import { ok, type Reply } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";
import { listMatcher } from "../syntax/list_pattern.ts";
import {
  formatMailbox,
  readListPattern,
  readMailbox,
  withCanonicalInbox,
} from "../syntax/mailbox_name.ts";

/** RFC 3501 §6.3.8. */
export async function list(session: Session, args: CommandReader): Promise<Reply> {
  args.space();
  const reference = await readMailbox(args);
  args.space();
  const pattern = await readListPattern(args);
  args.end();
  if (pattern === "") {
    session.send(listResponse("", false));
  } else {
    const folders = new Set(await session.account.folders());
    const names = matching(withParents(folders), withCanonicalInbox(reference + pattern));
    await session.sendAll(names.map((name) => listResponse(name, folders.has(name))));
  }
  return ok("Listed");
}

function matching(names: readonly string[], pattern: string): string[] {
  const matches = listMatcher(pattern);
  const matchesInbox = listMatcher(pattern.toUpperCase())(INBOX);
  return names.filter((name) => name === INBOX ? matchesInbox : matches(name));
}

/** A folder's parents need not exist, but a client finds its way down through them. */
function withParents(folders: Iterable<string>): string[] {
  const names = new Set<string>([INBOX]);
  for (const folder of [...folders].sort()) {
    const levels = folder.split(FOLDER_SEPARATOR);
    levels.forEach((_, depth) => names.add(levels.slice(0, depth + 1).join(FOLDER_SEPARATOR)));
  }
  return [...names];
}

function listResponse(name: string, selectable: boolean): string {
  return `LIST (${selectable ? "" : "\\Noselect"}) "${FOLDER_SEPARATOR}" ${formatMailbox(name)}`;
}
