import type { UserRecord } from "./user_index.ts";

/**
 * The names for which an earlier login no longer stands. New names count too: in a chain, they
 * take over from their namesakes in later members.
 */
export function changedUsers(
  before: readonly UserRecord[],
  after: readonly UserRecord[],
): Set<string> {
  const earlier = new Map(before.map((user) => [user.name, user]));
  const changed = new Set(earlier.keys());
  for (const user of after) {
    const old = earlier.get(user.name);
    if (old && stillStands(old, user)) changed.delete(user.name);
    else changed.add(user.name);
  }
  return changed;
}

/** One more app password or certificate takes nothing away. */
function stillStands(old: UserRecord, user: UserRecord): boolean {
  return old.password?.identity === user.password?.identity &&
    new Set(old.roles).symmetricDifference(new Set(user.roles)).size === 0 &&
    otherCredentials(old).isSubsetOf(otherCredentials(user));
}

function otherCredentials({ appPasswords = [], certFingerprints = [] }: UserRecord): Set<string> {
  const uses = appPasswords.flatMap(({ hash, protocols }) =>
    protocols.map((protocol) => `${protocol} ${hash}`)
  );
  return new Set([...uses, ...certFingerprints]);
}
