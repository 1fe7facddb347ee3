import { Buffer } from "node:buffer";

/** Gives whole numbers below a limit: the same ones for the same seed. */
export type Random = (limit: number) => number;

export function seeded(seed: number): Random {
  let state = seed;
  return (limit) => {
    state = state + 0x9e3779b9 | 0;
    let mixed = Math.imul(state ^ state >>> 16, 0x85ebca6b);
    mixed = Math.imul(mixed ^ mixed >>> 13, 0xc2b2ae35);
    return ((mixed ^ mixed >>> 16) >>> 0) % limit;
  };
}

export const pick = <T>(random: Random, items: readonly T[]) => items[random(items.length)];

/** Each character of a string is one byte. */
export const bytesOf = (data: string | Uint8Array) =>
  typeof data === "string" ? Buffer.from(data, "latin1") : Buffer.from(data);

const NUMBERS = ["0", "-1", "00", "255", "65536", "4294967295", "4294967296", "9".repeat(20)];
const WORDS = [
  ...'\0\t\r\n "\\()<>[]{}%*,;:=@/.&#\x7f\x80\xff',
  ...["\r\n", "\r\n ", "\xc3\xa9", "\xed\xa0\x80", "\xf0\x9f\x98\x80", "\xef\xbb\xbf"],
  ...["\xe2\x80\xa8", "\xff\xff\xff\xff", "\x84\x7f\xff\xff\xff", "\x30\x80", "%00", "%ff", "/../"],
  ...["__proto__", "constructor", "x".repeat(300)],
].map(bytesOf);

export interface Corpus {
  samples: Buffer[];
  words: Buffer[];
}

const splice = (input: Buffer, at: number, length: number, piece: Uint8Array = Buffer.alloc(0)) =>
  Buffer.concat([input.subarray(0, at), piece, input.subarray(at + length)]);

function sliceOf(random: Random, input: Buffer, maxLength: number) {
  const at = random(input.length + 1);
  return input.subarray(at, at + 1 + random(maxLength));
}

const wordOf = (random: Random, { words }: Corpus) =>
  pick(random, words.length > 0 && random(2) ? words : WORDS);

function replaceMatch(random: Random, input: Buffer, pattern: RegExp, piece: Uint8Array) {
  const matches = [...input.toString("latin1").matchAll(pattern)];
  if (matches.length === 0) return input;
  const match = pick(random, matches);
  return splice(input, match.index, match[0].length, piece);
}

function edit(random: Random, input: Buffer, corpus: Corpus) {
  const at = random(input.length + 1);
  const word = wordOf(random, corpus);
  return pick(random, [
    () => splice(input, at, 1, Uint8Array.of(random(256))),
    () => splice(input, at, 1, Uint8Array.of(input[at] ^ 1 << random(8))),
    () => splice(input, at, 1, Uint8Array.of(input[at] + random(5) - 2)),
    () => splice(input, at, 1 + random(8)),
    () => splice(input, at, 0, word),
    () => splice(input, at, word.length, word),
    () => splice(input, at, 0, Buffer.alloc(word.length * (2 + random(40)), word)),
    () => splice(input, at, random(20), sliceOf(random, pick(random, corpus.samples), 60)),
    () => replaceMatch(random, input, /\d+/g, bytesOf(pick(random, NUMBERS))),
    () => replaceMatch(random, input, /[\w.-]+/g, random(4) ? word : bytesOf("")),
    () => input.subarray(0, at),
  ])();
}

/** A sample with a few edits. */
export function mutate(random: Random, corpus: Corpus) {
  let input = pick(random, corpus.samples);
  for (let edits = pick(random, [1, 1, 1, 2, 3, 6]); edits > 0; edits--) {
    input = edit(random, input, corpus);
  }
  return input;
}

/** A sample with one short piece repeated to any size: what makes a parser backtrack or recurse. */
export function stretch(random: Random, corpus: Corpus) {
  const sample = pick(random, corpus.samples);
  const at = random(sample.length + 1);
  const own = sample.subarray(at, at + 1 + random(pick(random, [2, 12, 60])));
  const piece = own.length > 0 && random(2) ? own : wordOf(random, corpus);
  const end = random(2) ? wordOf(random, corpus) : bytesOf("");
  return (size: number) =>
    splice(sample, at, 0, Buffer.concat([Buffer.alloc(size - size % piece.length, piece), end]));
}

/** The input as a network might deliver it. */
export function split(random: Random, input: Buffer) {
  const longest = Math.max(pick(random, [3, 40, 1 << 16]), input.length >> 6);
  const chunks: Buffer[] = [];
  for (let at = 0; at < input.length;) chunks.push(input.subarray(at, at += 1 + random(longest)));
  return chunks;
}
