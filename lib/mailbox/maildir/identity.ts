import { encodeUtf8 } from "../../bytes.ts";
import type { Clock } from "../../clock.ts";
import { MAX_UID, readForeignRecord } from "./adoption.ts";
import { replaceFile, unlessMissing } from "../../disk.ts";
import { isKeyword } from "./flags.ts";
import { checkVersion, type JournalRecord } from "./journal.ts";

const FILE_NAME = "gumdrop-folder";
const FORMAT_VERSION = 1;

/** What must outlive a folder's journal: its last UIDVALIDITY, and the keywords' letters. */
export interface Identity {
  readonly uidValidity: number;
  readonly keywordSlots: readonly string[];
}

/** Undefined if this store has never numbered the folder. */
export async function readIdentity(folder: string): Promise<Identity | undefined> {
  const path = `${folder}/${FILE_NAME}`;
  const text = await unlessMissing(Deno.readTextFile(path));
  if (text === undefined) return undefined;
  const [header = "", uidValidity = "", ...slots] = text.split("\n").slice(0, -1);
  checkVersion(path, Number(/^gumdrop-folder (\d+)$/.exec(header)?.[1]), FORMAT_VERSION);
  return {
    uidValidity: /^\d{1,10}$/.test(uidValidity) ? Number(uidValidity) : 0,
    keywordSlots: slots.map((keyword) => isKeyword(keyword) ? keyword : ""),
  };
}

export function writeIdentity(folder: string, identity: Identity): Promise<void> {
  const lines = [`${FILE_NAME} ${FORMAT_VERSION}`, identity.uidValidity, ...identity.keywordSlots];
  return replaceFile(`${folder}/${FILE_NAME}`, [encodeUtf8(`${lines.join("\n")}\n`)]);
}

/** How a folder without a usable journal starts. */
export interface Beginning {
  readonly records: readonly JournalRecord[];
  /** The UIDs taken over from another server, by lasting file name. */
  readonly uids?: ReadonlyMap<string, number>;
  /** Whether clients may know the folder by other UIDs. */
  readonly renumbered: boolean;
}

/** Takes over another server's numbering, unless `former` shows that ours has replaced it. */
export async function begin(
  folder: string,
  former: Identity | undefined,
  clock: Clock,
): Promise<Beginning> {
  const foreign = await readForeignRecord(folder);
  const seconds = Math.floor(clock.now() / 1000);
  const keywords: JournalRecord = ["keywords", (former ?? foreign)?.keywordSlots ?? []];
  if (foreign?.uids && !former) {
    // Clients remember the other server's modseqs. Those count changes, so the time is above them.
    const start: JournalRecord = ["folder", seconds, foreign.uidValidity, foreign.uidNext];
    return { records: [start, keywords], uids: foreign.uids, renumbered: false };
  }
  const highest = Math.max(seconds - 1, former?.uidValidity ?? 0, foreign?.uidValidity ?? 0);
  const start: JournalRecord = ["folder", 1, highest % MAX_UID + 1, 1];
  return { records: [start, keywords], renumbered: (former ?? foreign) !== undefined };
}
