import type { Numbered, Numbering } from "../mailbox_view.ts";
import { syntaxError } from "../replies.ts";
import type { CommandReader } from "../syntax/command_reader.ts";
import { formatSequenceSet } from "../syntax/sequence_set.ts";

const RETURN_OPTIONS = ["MIN", "MAX", "ALL", "COUNT", "SAVE"] as const;

export type ReturnOptions = ReadonlySet<typeof RETURN_OPTIONS[number]>;

/** The outcome of a search, in rising order, and how the client wants it told. */
export interface Results {
  readonly matches: readonly Numbered[];
  readonly numbering: Numbering;
  readonly withModseq: boolean;
}

/** RFC 9051 §9, search-return-opts, and the space after it. Undefined if there are none. */
export async function readReturnOptions(args: CommandReader): Promise<ReturnOptions | undefined> {
  if (!args.accept(/RETURN /iy)) return undefined;
  const options = args.accept("()") ? ["ALL" as const] : await args.list(() => {
    const name = args.keyword();
    const option = RETURN_OPTIONS.find((known) => known === name);
    if (!option) throw syntaxError(`one of ${RETURN_OPTIONS.join(", ")}`);
    return option;
  });
  args.space();
  return new Set(options);
}

/** The matches that SAVE keeps (RFC 9051 §6.4.4.1) and that MODSEQ covers (RFC 4731 §3.2). */
export function returned(
  matches: readonly Numbered[],
  options: ReturnOptions,
): readonly Numbered[] {
  const [min, max] = [options.has("MIN"), options.has("MAX")];
  if (options.has("ALL") || options.has("COUNT") || !(min || max)) return matches;
  return matches.filter((_, index) => min && index === 0 || max && index === matches.length - 1);
}

/** RFC 3501 §7.2.5 and RFC 7162 §3.1.6. */
export function searchResponse(results: Results): string {
  const items = ["SEARCH", ...numbersOf(results)];
  const { matches, withModseq } = results;
  if (withModseq && matches.length > 0) items.push(`(MODSEQ ${highestModseq(matches)})`);
  return items.join(" ");
}

/** RFC 9051 §7.3.4. A tag holds no character that would need escaping. */
export function esearchResponse(results: Results, options: ReturnOptions, tag: string): string {
  const numbers = numbersOf(results);
  const any = numbers.length > 0;
  return [
    `ESEARCH (TAG "${tag}")`,
    results.numbering === "uid" && "UID",
    any && options.has("MIN") && `MIN ${numbers[0]}`,
    any && options.has("MAX") && `MAX ${numbers.at(-1)}`,
    any && options.has("ALL") && `ALL ${formatSequenceSet(numbers)}`,
    options.has("COUNT") && `COUNT ${numbers.length}`,
    any && results.withModseq && `MODSEQ ${highestModseq(returned(results.matches, options))}`,
  ].filter(Boolean).join(" ");
}

function numbersOf({ matches, numbering }: Results): number[] {
  return matches.map(({ number, message }) => numbering === "uid" ? message.uid : number);
}

function highestModseq(matches: readonly Numbered[]): number {
  return matches.reduce((highest, { message }) => Math.max(highest, message.modseq), 0);
}
