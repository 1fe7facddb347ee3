/** Names match whatever their case and hyphens: `max-connections-per-ip` = `maxConnectionsPerIP`. */
export function foldName(name: string): string {
  return name.replace(/[-_\s]/g, "").toLowerCase();
}

/** The spelling that files and messages use for a key of a schema. */
export function kebabCase(key: string): string {
  return key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

/** The end of a message about a name that is not one of `known`: the nearest that is. */
export function suggest(name: string, known: readonly string[]): string {
  const folded = foldName(name);
  const [nearest] = known
    .map((candidate) => ({ candidate, distance: editDistance(folded, foldName(candidate)) }))
    .sort((a, b) => a.distance - b.distance);
  if (!nearest) return "";
  const isClose = nearest.distance <= Math.max(2, folded.length / 2);
  return isClose || known.length > 8
    ? `; did you mean "${nearest.candidate}"?`
    : `; expected one of: ${known.join(", ")}`;
}

export function isTypoOf(name: string, known: string): boolean {
  return editDistance(foldName(name), foldName(known)) <= 2;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, column) => column);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(row[j]! + (a[i] === b[j] ? 0 : 1), row[j + 1]! + 1, next[j]! + 1));
    }
    row = next;
  }
  return row[b.length]!;
}
