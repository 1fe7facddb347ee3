import { firstWhere } from "../first_where.ts";
import { MAX_KEYWORDS } from "../rules.ts";
import type { Message } from "../store.ts";

/** Flag combinations that are remembered, so that messages can share them. */
const MAX_SHARED_SETS = 4096;

/** A row of mail_messages. Its flags have spaces between them. */
export type MessageRow = readonly [
  uid: number,
  modseq: number,
  size: number,
  receivedAt: number,
  body: string,
  flags: string,
];

export type Expunge = readonly [modseq: number, uids: readonly number[]];

/** A folder at one modseq, as its difference from an earlier one. */
export interface Delta {
  readonly modseq: number;
  readonly uidNext: number;
  readonly firstRecentUid: number;
  readonly forgotten: number;
  readonly keywords: readonly string[];
  /** Whether `messages` has all of them, because the record of expunges falls short. */
  readonly whole: boolean;
  /** In UID order. */
  readonly messages: readonly MessageRow[];
  /** In modseq order. */
  readonly expunges: readonly Expunge[];
}

export interface Entry extends Message {
  readonly body: string;
  flags: readonly string[];
  modseq: number;
  expunged: boolean;
}

/** What is known of a folder, in memory. It changes only by taking in deltas. */
export class Catalog {
  /** 0 until the first delta. */
  modseq = 0;
  uidNext = 1;
  firstRecentUid = 1;
  /** `expunges` has all those after this modseq. */
  forgotten = 0;
  keywords: readonly string[] = [];
  messages: Entry[] = [];
  expunges: Expunge[] = [];
  readonly #flagSets = new Map<string, readonly string[]>();

  get acceptsNewKeywords(): boolean {
    return this.keywords.length < MAX_KEYWORDS || this.keywordsInUse().length < MAX_KEYWORDS;
  }

  keywordsInUse(): string[] {
    const sets = new Set(this.messages.map(({ flags }) => flags));
    const used = new Set(sets.values().flatMap((flags) => flags));
    return this.keywords.filter((keyword) => used.has(keyword));
  }

  /** The present message with this UID. */
  find(uid: number): Entry | undefined {
    const entry = this.messages[firstWhere(this.messages, (entry) => entry.uid >= uid)];
    return entry?.uid === uid ? entry : undefined;
  }

  present(messages: readonly Message[]): Entry[] {
    return [...new Set(messages.flatMap(({ uid }) => this.find(uid) ?? []))];
  }

  changedSince(modseq: number): Entry[] {
    return modseq >= this.modseq ? [] : this.messages.filter((entry) => entry.modseq > modseq);
  }

  expungedSince(modseq: number): number[] | undefined {
    if (modseq < this.forgotten) return undefined;
    const start = firstWhere(this.expunges, ([at]) => at > modseq);
    return this.expunges.slice(start).flatMap(([, uids]) => uids).sort((a, b) => a - b);
  }

  /** Tells whether it was news. Deltas may overlap, and one may overtake another. */
  apply(delta: Delta): boolean {
    this.firstRecentUid = Math.max(this.firstRecentUid, delta.firstRecentUid);
    if (delta.modseq <= this.modseq) return false;
    const expunges = delta.expunges.filter(([modseq]) => modseq > this.modseq);
    const removed = delta.whole
      ? this.#missingFrom(delta.messages)
      : expunges.flatMap(([, uids]) => uids).flatMap((uid) => this.find(uid) ?? []);
    for (const entry of removed) Object.assign(entry, { expunged: true, modseq: delta.modseq });
    if (removed.length > 0) this.messages = this.messages.filter(({ expunged }) => !expunged);
    for (const row of delta.messages) {
      const entry = this.entryFor(row);
      if (entry.uid >= this.uidNext) this.messages.push(entry);
      else Object.assign(this.find(entry.uid)!, { flags: entry.flags, modseq: entry.modseq });
    }
    for (const expunge of expunges) this.expunges.push(expunge);
    if (delta.forgotten > this.forgotten) {
      this.expunges = this.expunges.filter(([modseq]) => modseq > delta.forgotten);
    }
    // Sessions notice new keywords by a new array.
    if (delta.keywords.join(" ") !== this.keywords.join(" ")) this.keywords = delta.keywords;
    ({ modseq: this.modseq, uidNext: this.uidNext, forgotten: this.forgotten } = delta);
    return true;
  }

  entryFor([uid, modseq, size, receivedAt, body, text]: MessageRow): Entry {
    if (this.#flagSets.size >= MAX_SHARED_SETS) this.#flagSets.clear();
    let flags = this.#flagSets.get(text);
    if (!flags) this.#flagSets.set(text, flags = text === "" ? [] : text.split(" "));
    return { uid, modseq, size, receivedAt, body, flags, expunged: false };
  }

  #missingFrom(rows: readonly MessageRow[]): Entry[] {
    const uids = new Set(rows.map(([uid]) => uid));
    return this.messages.filter(({ uid }) => !uids.has(uid));
  }
}
