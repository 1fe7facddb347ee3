const UNITS = "KMGT";

/** Reads `500`, `10K`, `2 GB` (powers of 1024), and `unlimited` or `-1` as `Infinity`. */
export function parseLimit(text: string): number | undefined {
  const written = text.trim().toUpperCase();
  if (written === "UNLIMITED" || written === "-1") return Infinity;
  const [, digits, unit] = /^(\d+) ?(?:([KMGT])(?:I?B)?|B)?$/.exec(written) ?? [];
  const bytes = Number(digits) * 1024 ** (unit ? UNITS.indexOf(unit) + 1 : 0);
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** For people to read: `512 B`, `1.5 MB`, `unlimited`. */
export function formatLimit(bytes: number): string {
  if (bytes === Infinity) return "unlimited";
  const power = [...UNITS].filter((_, index) => bytes >= 1024 ** (index + 1)).length;
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${UNITS[power - 1] ?? ""}B`;
}
