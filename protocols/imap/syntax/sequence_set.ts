import type { CommandReader } from "./command_reader.ts";

type SequenceNumber = number | "*";

/** Ranges as the client wrote them. They are never expanded, so their width costs nothing. */
export type WrittenRanges = readonly (readonly [SequenceNumber, SequenceNumber])[];

/** `$` stands for the result that SEARCH has saved (RFC 5182). `MailboxView.find` takes both. */
export type SequenceSet = WrittenRanges | "$";

/** Both ends are included. */
export type Range = [first: number, last: number];

/** RFC 9051 §9, sequence-set. */
export function readSequenceSet(args: CommandReader): SequenceSet {
  return args.accept("$") ? "$" : readRanges(args);
}

/** RFC 3501 §9, sequence-set. */
export function readRanges(args: CommandReader): WrittenRanges {
  const readNumber = (): SequenceNumber => args.accept("*") ? "*" : args.nonZeroNumber();
  const ranges: [SequenceNumber, SequenceNumber][] = [];
  do {
    const from = readNumber();
    ranges.push([from, args.accept(":") ? readNumber() : from]);
  } while (args.accept(","));
  return ranges;
}

/** The set as ascending, inclusive ranges that do not overlap, with `highest` for `*`. */
export function resolveRanges(set: WrittenRanges, highest: number): Range[] {
  const ranges = set.map((ends): [number, number] => {
    const values = ends.map((end) => end === "*" ? highest : end);
    return [Math.min(...values), Math.max(...values)];
  });
  const merged: [number, number][] = [];
  for (const range of ranges.sort((a, b) => a[0] - b[0])) {
    const previous = merged.at(-1);
    if (previous && range[0] <= previous[1] + 1) previous[1] = Math.max(previous[1], range[1]);
    else merged.push(range);
  }
  return merged;
}

/** Joins neighbours into ranges, and keeps the order. */
export function toRanges(numbers: Iterable<number>): Range[] {
  const ranges: Range[] = [];
  for (const number of numbers) {
    const previous = ranges.at(-1);
    if (previous?.[1] === number - 1) previous[1] = number;
    else ranges.push([number, number]);
  }
  return ranges;
}

export function formatRanges(ranges: readonly Range[]): string {
  return ranges.map(([first, last]) => first === last ? first : `${first}:${last}`).join(",");
}

/** Numbers as a sequence set, such as `1:3,7`. */
export function formatSequenceSet(numbers: Iterable<number>): string {
  return formatRanges(toRanges(numbers));
}
