/** More than any viewer asks for at once. A longer list gets the whole file. */
const MAX_RANGES = 64;

/** From `start` up to, not including, `end`. */
export interface ByteRange {
  readonly start: number;
  readonly end: number;
}

/**
 * The parts of `size` bytes that a Range field asks for (RFC 9110 §14.1.2). None if it cannot be
 * satisfied; undefined if it is to be ignored.
 */
export function parseRanges(field: string, size: number): ByteRange[] | undefined {
  if (size === 0 || !/^bytes=/i.test(field)) return undefined;
  const specs = field.slice("bytes=".length).split(",").map((spec) => spec.trim()).filter(Boolean);
  if (specs.length === 0 || specs.length > MAX_RANGES) return undefined;
  const ranges: ByteRange[] = [];
  for (const spec of specs) {
    const [, first, last] = /^(\d*)-(\d*)$/.exec(spec) ?? [];
    if (!first && !last || first && last && Number(last) < Number(first)) return undefined;
    const start = first ? Number(first) : Math.max(size - Number(last), 0);
    const end = first && last ? Math.min(Number(last) + 1, size) : size;
    if (start < end) ranges.push({ start, end });
  }
  // RFC 9110 §17.15: overlapping ranges must not multiply a file.
  return ranges.reduce((sum, { start, end }) => sum + end - start, 0) > size ? undefined : ranges;
}

export function contentRange({ start, end }: ByteRange, size: number): string {
  return `bytes ${start}-${end - 1}/${size}`;
}
