/** What a benchmark is given. */
export interface Setting {
  /** An empty folder, removed afterwards. */
  readonly dir: string;
  /** How many samples to take of each figure. */
  readonly rounds: number;
}

/** One measured quantity, of which less is better. */
export interface Figure {
  readonly name: string;
  readonly unit: string;
  readonly samples: readonly number[];
  /** What the median should stay under. */
  readonly target?: number;
}

/** Starts what it measures, yields figures, and stops it again. */
export type Benchmark = (setting: Setting) => AsyncIterable<Figure>;

export function median(samples: readonly number[]): number {
  const sorted = samples.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2;
}

/** One line: the median, the range, and how it stands against its target. */
export function formatFigure({ name, unit, samples, target }: Figure): string {
  const round = (value: number): string => String(Number(value.toPrecision(3)));
  const value = median(samples);
  const range = `(${round(Math.min(...samples))} to ${round(Math.max(...samples))})`;
  const verdict = target ? `  target ${target}: ${value < target ? "met" : "MISSED"}` : "";
  return `${name.padEnd(52)}${round(value).padStart(7)} ${unit}  ${range}${verdict}`;
}
