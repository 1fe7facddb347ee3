import type { CommandReader } from "./command_reader.ts";

type SequenceNumber = number | "*";

/** Ranges as the client wrote them. They are never expanded, so their width costs nothing. */
export type SequenceSet = readonly (readonly [SequenceNumber, SequenceNumber])[];

/** RFC 3501 §9, sequence-set. */
export function readSequenceSet(args: CommandReader): SequenceSet {
  const readNumber = (): SequenceNumber => args.accept("*") ? "*" : args.nonZeroNumber();
  const ranges: [SequenceNumber, SequenceNumber][] = [];
  do {
    const from = readNumber();
    ranges.push([from, args.accept(":") ? readNumber() : from]);
  } while (args.accept(","));
  return ranges;
}

/** The set as ascending, inclusive ranges that do not overlap, with `highest` for `*`. */
export function resolveRanges(set: SequenceSet, highest: number): [first: number, last: number][] {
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
