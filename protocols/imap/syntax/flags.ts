import { SYSTEM_FLAGS } from "../../../lib/mailbox/store.ts";
import { bad, no, ReplyError } from "../replies.ts";
import type { CommandReader } from "./command_reader.ts";

/** Each flag of a command is compared with those of each message that it names. */
const MAX_FLAGS = 128;

/** A flag-list or, as STORE allows, flags without parentheses. Each comes once, in any case. */
export async function readFlags(args: CommandReader): Promise<string[]> {
  if (args.accept("()")) return [];
  const item = (): string => readFlag(args);
  const flags = await (args.sees("(") ? args.list(item) : args.spaced(item));
  if (flags.length > MAX_FLAGS) throw new ReplyError(no("[LIMIT] Too many flags"));
  return [...new Map(flags.map((flag) => [flag.toUpperCase(), flag])).values()];
}

function readFlag(args: CommandReader): string {
  if (!args.accept("\\")) return args.atom();
  const name = `\\${args.keyword()}`;
  const flag = SYSTEM_FLAGS.find((known) => known.toUpperCase() === name);
  if (!flag) throw new ReplyError(bad("No such system flag can be stored"));
  return flag;
}

export function formatFlags(flags: readonly string[]): string {
  return `(${flags.join(" ")})`;
}
