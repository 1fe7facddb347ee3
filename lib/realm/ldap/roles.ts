import { equalDns } from "../../ldap/dn.ts";
import { firstValueOf, isWithin } from "./names.ts";

export interface RoleRules {
  /** Only groups below this DN count. */
  readonly base?: string;
  /** Only groups whose names begin with this give a role, which is the rest of the name. */
  readonly prefix?: string;
  /** Each role, and the names or DNs of the groups that give it. There are then no other roles. */
  readonly mapping?: ReadonlyMap<string, readonly string[]>;
}

interface Group {
  readonly name: string;
  readonly dn?: string;
}

/** `memberships` are the DNs of groups, or bare names. Only a whole name or DN ever matches. */
export function rolesOf(memberships: readonly string[], rules: RoleRules): Set<string> {
  const { base, prefix = "", mapping } = rules;
  const groups = memberships.map(toGroup)
    .filter(({ dn }) => !base || (dn !== undefined && isWithin(dn, base)));
  if (!mapping) return new Set(groups.flatMap((group) => ownRoles(group, prefix)));
  const isMember = (wanted: string): boolean => groups.some((group) => isNamed(group, wanted));
  return new Set([...mapping].filter(([, wanted]) => wanted.some(isMember)).map(([role]) => role));
}

function toGroup(membership: string): Group {
  const name = firstValueOf(membership);
  return name === undefined ? { name: membership } : { name, dn: membership };
}

function isNamed({ name, dn }: Group, wanted: string): boolean {
  if (wanted.includes("=")) return dn !== undefined && equalDns(dn, wanted);
  return name.toLowerCase() === wanted.toLowerCase();
}

function ownRoles({ name, dn }: Group, prefix: string): string[] {
  if (name.slice(0, prefix.length).toLowerCase() !== prefix.toLowerCase()) return [];
  // Whoever may name a group must not be able to spell another group's DN with it.
  const role = name.includes("=") ? "" : name.slice(prefix.length);
  return [role, dn ?? ""].filter(Boolean).flatMap((text) => [text, text.toLowerCase()]);
}
