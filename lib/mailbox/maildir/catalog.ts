import { firstWhere } from "../first_where.ts";
import { checkCounters, MAX_KEYWORDS, REMEMBERED_EXPUNGES } from "../rules.ts";
import type { Message } from "../store.ts";
import { type FlagSet, FlagTable } from "./flags.ts";
import type { FolderRecord, JournalRecord, MessageRecord } from "./journal.ts";
import { inTurns } from "../tasks.ts";

/** A message, and the file in cur/ that holds it. */
export class Entry implements Message {
  expunged = false;

  constructor(
    readonly uid: number,
    readonly name: string,
    readonly size: number,
    /** Less than `size` when the file has bare LF line endings. */
    readonly fileSize: number,
    readonly receivedAt: number,
    public modseq: number,
    public flagSet: FlagSet,
  ) {}

  get flags(): readonly string[] {
    return this.flagSet.flags;
  }

  get file(): string {
    return this.name + this.flagSet.suffix;
  }
}

/** What is known of a folder, in memory. It changes only by taking in journal records. */
export class Catalog {
  uidValidity = 0;
  uidNext = 1;
  highestModseq = 1;
  firstRecentUid = 1;
  /** The total size of the messages. */
  bytes = 0;
  messages: Entry[] = [];
  readonly byName = new Map<string, Entry>();
  readonly flagTable = new FlagTable();
  #hasExpunged = false;
  /** Each arrival and flag change, as two parallel arrays in modseq order. */
  #changed: Entry[] = [];
  #changedAt: number[] = [];
  /** Each expunge after the modseq `#forgottenUpTo`, in modseq order. */
  #expunges: [type: "expunge", modseq: number, uid: number][] = [];
  #forgottenUpTo = 0;
  #keywordRoom: { modseq: number; keywords: readonly string[]; any: boolean } | undefined;

  /** How many records a snapshot has, apart from a few. */
  get liveRecords(): number {
    return this.messages.length + this.#expunges.length;
  }

  get acceptsNewKeywords(): boolean {
    const { keywords } = this.flagTable;
    if (keywords.length < MAX_KEYWORDS) return true;
    const modseq = this.highestModseq;
    if (this.#keywordRoom?.modseq !== modseq || this.#keywordRoom.keywords !== keywords) {
      const used = new Set(this.flagSets().values().flatMap((set) => set.flags));
      this.#keywordRoom = { modseq, keywords, any: keywords.some((name) => !used.has(name)) };
    }
    return this.#keywordRoom.any;
  }

  flagSets(): Set<FlagSet> {
    return new Set(this.messages.map((entry) => entry.flagSet));
  }

  folderRecord(
    { uidValidity = this.uidValidity, firstRecentUid = this.firstRecentUid } = {},
  ): FolderRecord {
    return ["folder", this.#forgottenUpTo, uidValidity, this.uidNext, firstRecentUid];
  }

  /** The records that put the counters past another folder's. See `Folder.continueFrom`. */
  continuation(uidNext: number, highestModseq: number): JournalRecord[] {
    checkCounters(uidNext, highestModseq);
    const modseq = Math.max(this.highestModseq, highestModseq) + 1;
    return [
      ["folder", modseq, this.uidValidity, Math.max(this.uidNext, uidNext), this.firstRecentUid],
      ...this.messages.map((
        { uid, flagSet },
      ): JournalRecord => ["flags", modseq, uid, flagSet.suffix, flagSet.unlettered]),
    ];
  }

  /** The present message with this UID. */
  find(uid: number): Entry | undefined {
    const { messages } = this;
    const entry = messages[firstWhere(messages, (entry) => entry.uid >= uid)];
    return entry?.uid === uid && !entry.expunged ? entry : undefined;
  }

  changedSince(modseq: number): Entry[] {
    const start = firstWhere(this.#changedAt, (at) => at > modseq);
    return this.#changed.slice(start)
      .filter((entry, i) => !entry.expunged && entry.modseq === this.#changedAt[start + i])
      .sort((a, b) => a.uid - b.uid);
  }

  expungedSince(modseq: number): number[] | undefined {
    // Nothing is expunged at modseq 1, where a new folder starts.
    if (Math.max(modseq, 1) < this.#forgottenUpTo) return undefined;
    const start = firstWhere(this.#expunges, ([, at]) => at > modseq);
    return this.#expunges.slice(start).map(([, , uid]) => uid).sort((a, b) => a - b);
  }

  /** Takes in new records, all at once as far as any session can tell. */
  apply(records: readonly JournalRecord[]): void {
    for (const record of records) {
      const entry = this.replay(record);
      if (!entry) continue;
      this.#changed.push(entry);
      this.#changedAt.push(entry.modseq);
    }
    this.#dropExpunged();
    if (this.#changed.length > 2 * this.messages.length) this.#orderChanges();
  }

  /** Takes in a stored record, giving the message that it adds or flags. See `finishReplay`. */
  replay(record: JournalRecord): Entry | undefined {
    if (record[0] === "keywords") {
      this.flagTable.slots = record[1];
      return undefined;
    }
    this.highestModseq = Math.max(this.highestModseq, record[1]);
    if (record[0] === "folder") {
      [, this.#forgottenUpTo, this.uidValidity, this.uidNext, this.firstRecentUid = 1] = record;
      return undefined;
    }
    if (record[0] === "message") return this.#add(record);
    if (record[0] === "expunge") this.#expunges.push(record);
    const entry = this.find(record[2]);
    if (!entry) return undefined;
    entry.modseq = record[1];
    if (record[0] === "flags") {
      entry.flagSet = this.flagTable.setOf(record[3], record[4]);
      return entry;
    }
    entry.expunged = this.#hasExpunged = true;
    this.bytes -= entry.size;
    this.byName.delete(entry.name);
    return undefined;
  }

  /** Makes the catalog ready for use after the last `replay`. */
  finishReplay(): void {
    this.#dropExpunged();
    this.#orderChanges();
  }

  /** The fewest records that give this state. */
  async snapshot(): Promise<JournalRecord[]> {
    const records: JournalRecord[] = [
      this.folderRecord(),
      ["keywords", this.flagTable.slots],
      ...this.#expunges,
    ];
    await inTurns(this.messages, ({ modseq, uid, flagSet, name, size, fileSize, receivedAt }) => {
      const { suffix, unlettered } = flagSet;
      records.push(["message", modseq, uid, suffix, unlettered, name, size, fileSize, receivedAt]);
    });
    return records;
  }

  #add(record: MessageRecord): Entry {
    const [, modseq, uid, suffix, unlettered, name, size, fileSize, receivedAt] = record;
    const flagSet = this.flagTable.setOf(suffix, unlettered);
    const entry = new Entry(uid, name, size, fileSize, receivedAt, modseq, flagSet);
    this.messages.push(entry);
    this.bytes += size;
    this.byName.set(name, entry);
    this.uidNext = Math.max(this.uidNext, uid + 1);
    return entry;
  }

  #dropExpunged(): void {
    if (this.#hasExpunged) this.messages = this.messages.filter((entry) => !entry.expunged);
    this.#hasExpunged = false;
    if (this.#expunges.length <= 2 * REMEMBERED_EXPUNGES) return;
    this.#forgottenUpTo = this.#expunges.at(-REMEMBERED_EXPUNGES - 1)![1];
    this.#expunges = this.#expunges.filter(([, modseq]) => modseq > this.#forgottenUpTo);
  }

  #orderChanges(): void {
    this.#changed = this.messages.toSorted((a, b) => a.modseq - b.modseq);
    this.#changedAt = this.#changed.map((entry) => entry.modseq);
  }
}
