import type { Folder } from "../../../lib/mailbox/store.ts";
import type { FolderSummaries } from "../folder_summaries.ts";
import { NO_SUCH_MAILBOX, ok, type Reply, syntaxError } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";
import { formatMailbox, readMailbox } from "../syntax/mailbox_name.ts";

type Measure = (folder: Folder, summaries: FolderSummaries) => number;

const ITEMS: ReadonlyMap<string, Measure> = new Map<string, Measure>([
  ["MESSAGES", (folder) => folder.messages.length],
  ["RECENT", () => 0],
  ["UIDNEXT", (folder) => folder.uidNext],
  ["UIDVALIDITY", (folder) => folder.uidValidity],
  ["UNSEEN", (folder, summaries) => summaries.of(folder).unseen],
]);

/** RFC 3501 §6.3.10. */
export async function status(session: Session, args: CommandReader): Promise<Reply> {
  args.space();
  const name = await readMailbox(args);
  args.space();
  const items = new Map(await args.list(() => readItem(args)));
  args.end();
  await using folder = await session.account.open(name);
  if (!folder) return NO_SUCH_MAILBOX;
  const values = [...items].map(([item, measure]) =>
    `${item} ${measure(folder, session.summaries)}`
  );
  session.send(`STATUS ${formatMailbox(name)} (${values.join(" ")})`);
  return ok("Status sent");
}

function readItem(args: CommandReader): [string, Measure] {
  const item = args.keyword();
  const measure = ITEMS.get(item);
  if (!measure) throw syntaxError(`one of ${[...ITEMS.keys()].join(", ")}`);
  return [item, measure];
}
