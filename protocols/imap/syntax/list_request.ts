import { no, ReplyError, syntaxError } from "../replies.ts";
import type { CommandReader } from "./command_reader.ts";
import { type Dialect, readListPattern, readMailbox } from "./mailbox_name.ts";
import { readStatusItems, type StatusItem } from "./status_items.ts";

const SELECTION_OPTIONS = ["SUBSCRIBED", "REMOTE", "RECURSIVEMATCH", "SPECIAL-USE"] as const;
const RETURN_OPTIONS = ["SUBSCRIBED", "CHILDREN", "SPECIAL-USE", "STATUS"] as const;
/** Each is tried against every name. */
const MAX_PATTERNS = 64;

export interface ListRequest {
  /** Whether any of the syntax of RFC 5258 was used. */
  readonly extended: boolean;
  readonly selection: ReadonlySet<typeof SELECTION_OPTIONS[number]>;
  readonly reference: string;
  readonly patterns: readonly string[];
  readonly returns: ReadonlySet<typeof RETURN_OPTIONS[number]>;
  readonly status: readonly StatusItem[];
}

/** RFC 9051 §9, list, from after the command's name. */
export async function readListRequest(args: CommandReader, dialect: Dialect): Promise<ListRequest> {
  args.space();
  const selects = args.sees("(");
  const selection = selects ? await readOptions(args, () => args.keyword(), SELECTION_OPTIONS) : [];
  if (selects) args.space();
  // RFC 9051 §6.3.9.1: it only changes what SUBSCRIBED does.
  if (selection.includes("RECURSIVEMATCH") && !selection.includes("SUBSCRIBED")) {
    throw syntaxError("SUBSCRIBED along with RECURSIVEMATCH");
  }
  const reference = await readMailbox(args, dialect);
  args.space();
  const several = args.sees("(");
  const readPattern = (): Promise<string> => readListPattern(args, dialect);
  const patterns = several ? await args.list(readPattern) : [await readPattern()];
  if (patterns.length > MAX_PATTERNS) throw new ReplyError(no("[LIMIT] Too many patterns"));

  let status: StatusItem[] = [];
  const readReturnOption = async (): Promise<string> => {
    const option = args.keyword();
    if (option !== "STATUS") return option;
    args.space();
    status = await readStatusItems(args);
    return option;
  };
  const asks = args.accept(/ RETURN /iy) !== undefined;
  const returns = asks ? await readOptions(args, readReturnOption, RETURN_OPTIONS) : [];
  return {
    extended: selects || several || asks,
    selection: new Set(selection),
    reference,
    patterns,
    returns: new Set(returns),
    status,
  };
}

async function readOptions<Option extends string>(
  args: CommandReader,
  read: () => string | Promise<string>,
  known: readonly Option[],
): Promise<Option[]> {
  if (args.accept("()")) return [];
  return await args.list(async () => {
    const name = await read();
    const option = known.find((each) => each === name);
    if (!option) throw syntaxError(`one of ${known.join(", ")}`);
    return option;
  });
}
