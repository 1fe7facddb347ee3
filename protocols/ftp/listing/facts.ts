import type { FileInfo } from "../../../lib/files/file_system.ts";
import { formatTimeValue } from "../time_value.ts";

/** What a user may do beyond reading, which anyone who gets a listing may. */
export interface Rights {
  readonly write: boolean;
  readonly delete: boolean;
}

/** RFC 3659 §7.5. */
const FACTS = {
  type: ({ kind }) => kind === "file" ? "file" : "dir",
  size: ({ kind, size }) => kind === "file" ? String(size) : undefined,
  modify: ({ modified }) => timeValue(modified),
  perm: permissions,
} satisfies Record<string, (info: FileInfo, rights: Rights) => string | undefined>;

type Fact = keyof typeof FACTS;

const ALL_FACTS: readonly Fact[] = Object.keys(FACTS) as Fact[];

/** RFC 3659 §2.3, which has four digits for the year. */
function timeValue(time: Date): string | undefined {
  const year = time.getUTCFullYear();
  return year >= 1000 && year <= 9999 ? formatTimeValue(time) : undefined;
}

/** RFC 3659 §7.5.5. */
function permissions({ kind }: FileInfo, rights: Rights): string {
  const [read, write, remove] = kind === "file" ? ["r", "aw", "df"] : ["el", "cm", "dfp"];
  return read + (rights.write ? write : "") + (rights.delete ? remove : "");
}

/** RFC 3659 §7.2: the space before the name stays, even without facts. */
export function factsLine(
  name: string,
  info: FileInfo,
  rights: Rights,
  selected: readonly string[] = ALL_FACTS,
): string {
  let line = "";
  for (const fact of ALL_FACTS) {
    const value = selected.includes(fact) ? FACTS[fact](info, rights) : undefined;
    if (value !== undefined) line += `${fact}=${value};`;
  }
  return `${line} ${name}`;
}

/** The facts that `OPTS MLST` asks for. RFC 3659 §7.9: unknown ones are no error. */
export function selectFacts(list: string): string[] {
  const asked = list.toLowerCase().split(";");
  return ALL_FACTS.filter((fact) => asked.includes(fact));
}

/** RFC 3659 §7.8. */
export function mlstFeature(selected: readonly string[] = ALL_FACTS): string {
  return `MLST ${
    ALL_FACTS.map((fact) => `${fact}${selected.includes(fact) ? "*" : ""};`).join("")
  }`;
}
