import type { Folder, Message } from "../../lib/mailbox/store.ts";
import { formatRanges, type Range, toRanges } from "./syntax/sequence_set.ts";

/** Keeps a line well within what clients read. */
const RANGES_PER_RESPONSE = 256;

/** How many of the first `length` messages have a lower UID. */
export function countBelow(
  messages: readonly Message[],
  uid: number,
  length: number = messages.length,
): number {
  let low = 0;
  for (let high = length; low < high;) {
    const middle = (low + high) >>> 1;
    if (messages[middle]!.uid < uid) low = middle + 1;
    else high = middle;
  }
  return low;
}

/**
 * The UIDs within `wanted` that were expunged after `modseq`. Where the store no longer knows,
 * all that are missing, which RFC 7162 §3.2.6 allows.
 */
export function expungedAmong(folder: Folder, modseq: number, wanted: readonly Range[]): Range[] {
  const expunged = folder.expungedSince(modseq);
  return intersect(expunged ? toRanges(expunged) : gaps(folder), wanted);
}

export function vanishedResponses(name: string, uids: readonly Range[]): string[] {
  const responses: string[] = [];
  for (let start = 0; start < uids.length; start += RANGES_PER_RESPONSE) {
    responses.push(`${name} ${formatRanges(uids.slice(start, start + RANGES_PER_RESPONSE))}`);
  }
  return responses;
}

function gaps({ messages, uidNext }: Folder): Range[] {
  const missing: Range[] = [];
  let next = 1;
  for (const { uid } of messages) {
    if (uid > next) missing.push([next, uid - 1]);
    next = uid + 1;
  }
  if (uidNext > next) missing.push([next, uidNext - 1]);
  return missing;
}

/** Of two rising lists. */
export function intersect(a: readonly Range[], b: readonly Range[]): Range[] {
  const common: Range[] = [];
  for (let i = 0, j = 0; i < a.length && j < b.length;) {
    const first = Math.max(a[i]![0], b[j]![0]);
    const last = Math.min(a[i]![1], b[j]![1]);
    if (first <= last) common.push([first, last]);
    if (a[i]![1] === last) i++;
    else j++;
  }
  return common;
}
