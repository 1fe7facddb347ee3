import { syntaxError } from "../replies.ts";
import type { CommandReader } from "./command_reader.ts";

/** RFC 3501 and RFC 9051 §6.3.11, RFC 9208 §4.1.4 and RFC 7162 §3.1.7. */
const STATUS_ITEMS = [
  "MESSAGES",
  "RECENT",
  "UIDNEXT",
  "UIDVALIDITY",
  "UNSEEN",
  "DELETED",
  "SIZE",
  "DELETED-STORAGE",
  "HIGHESTMODSEQ",
] as const;

export type StatusItem = typeof STATUS_ITEMS[number];

/** A list in parentheses. Each item comes once. */
export async function readStatusItems(args: CommandReader): Promise<StatusItem[]> {
  const items = await args.list(() => {
    const name = args.keyword();
    const item = STATUS_ITEMS.find((each) => each === name);
    if (!item) throw syntaxError(`one of ${STATUS_ITEMS.join(", ")}`);
    return item;
  });
  return [...new Set(items)];
}
