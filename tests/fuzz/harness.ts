import type { Buffer } from "node:buffer";
import process from "node:process";
import { bytesOf, type Corpus, mutate, seeded, split, stretch } from "./mutate.ts";

export interface Target {
  /** Valid inputs, each of which must be accepted. */
  samples: (string | Uint8Array)[];
  /** Tokens of the format that the samples lack. */
  words?: string[];
  /** How the parser refuses: classes, or patterns for the message of a plain `Error`. */
  refusals?: (RegExp | (new (...args: never[]) => Error))[];
  /** How many cases the test suite runs. */
  quick?: number;
  /** How far to stretch an input: near what a peer may send. */
  maxBytes?: number;
  /** Gives `false` or `undefined`, or throws a refusal, for input that it does not accept. */
  run(input: Buffer, chunks: Buffer[]): unknown;
}

const HANG_MS = 30_000;
const SHRINK_MS = 5000;
const SLOW_MS = 40;
/** Four times the input costs 4 times as much in linear time, and 16 times in quadratic. */
const MAX_GROWTH = 10;

/** What the runtime says about a bug, for where only the message of an error is left. */
const RUNTIME_ERROR =
  /Cannot (read|set|convert|destructure)|is not (a function|iterable|defined)|call stack size|is out of range\. |outside (the|buffer) bounds|Invalid (array|typed array|string|time|code point|count) /;

export function assertNoBug(text: string) {
  if (RUNTIME_ERROR.test(text)) throw new Error(`a hidden internal error: ${text}`);
}

function isRefusal({ refusals = [] }: Target, error) {
  return !RUNTIME_ERROR.test(error?.message) &&
    refusals.some((kind) =>
      kind instanceof RegExp
        ? error?.name === "Error" && kind.test(error.message)
        : error instanceof kind
    );
}

async function attempt(target: Target, input: Buffer, seed: number) {
  const hang = Promise.withResolvers();
  const timer = setTimeout(() => hang.reject(new Error("it hangs")), HANG_MS);
  try {
    const chunks = split(seeded(seed), bytesOf(input));
    const result = await Promise.race([target.run(bytesOf(input), chunks), hang.promise]);
    return { accepted: result !== false && result !== undefined };
  } catch (error) {
    return { accepted: false, error, failed: !isRefusal(target, error) };
  } finally {
    clearTimeout(timer);
  }
}

/** Cuts ever smaller pieces out, for as long as the input fails in the same way. */
async function shrink(target: Target, input: Buffer, seed: number, { name }: Error) {
  const until = Date.now() + SHRINK_MS;
  for (let size = input.length >> 1; size > 0; size >>= 1) {
    for (let at = 0; at < input.length && Date.now() < until;) {
      const shorter = bytesOf(input.filter((_, index) => index < at || index >= at + size));
      const { failed, error } = await attempt(target, shorter, seed);
      if (failed && error.name === name) input = shorter;
      else at += size;
    }
  }
  return input;
}

const show = (input: Buffer) => JSON.stringify(input.toString("latin1", 0, 1500));

async function check(target: Target, input: Buffer, seed: number) {
  const { accepted, failed, error } = await attempt(target, input, seed);
  if (!failed) return accepted;
  const shrunk = await shrink(target, input, seed, error);
  throw new Error(`seed ${seed}: ${shrunk.length} bytes, ${show(shrunk)}`, { cause: error });
}

const corpusOf = ({ samples, words = [] }: Target): Corpus => ({
  samples: samples.map(bytesOf),
  words: words.map(bytesOf),
});

/** A sample that is refused would leave the code behind it unfuzzed. */
export async function checkSamples(target: Target) {
  for (const sample of corpusOf(target).samples) {
    const { accepted, error } = await attempt(target, sample, 0);
    if (!accepted) throw new Error(`a sample is refused: ${show(sample)}`, { cause: error });
  }
}

/** Runs the case of one seed. Resolves to whether its input was accepted. */
export function checkMutant(target: Target, seed: number) {
  return check(target, mutate(seeded(seed), corpusOf(target)), seed);
}

/** Runs a long, repetitive input, whose cost must be in proportion to its size. */
export async function checkGrowth(target: Target, seed: number) {
  const { maxBytes = 32_000 } = target;
  const inputOf = stretch(seeded(seed), corpusOf(target));
  async function cost(size: number) {
    const before = process.cpuUsage();
    await check(target, inputOf(size), seed);
    const { user, system } = process.cpuUsage(before);
    return (user + system) / 1000;
  }
  // Compiling and collecting garbage take time too, so only a repeated excess counts.
  let long = 0;
  for (let round = 0; round < 3; round++) {
    long = await cost(maxBytes);
    if (long < SLOW_MS || long < MAX_GROWTH * await cost(maxBytes >> 2)) return;
  }
  throw new Error(`seed ${seed}: ${long} ms for ${maxBytes} bytes like ${show(inputOf(120))}`);
}
