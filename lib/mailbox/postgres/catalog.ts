import { firstWhere } from "../first_where.ts";
import { MAX_KEYWORDS } from "../rules.ts";
import type { Message } from "../store.ts";
import { markOf } from "./bodies.ts";
import { decodeFlags, type KeywordSlots } from "./flag_bits.ts";

/** Flag combinations that are remembered, so that messages can share them. */
const MAX_SHARED_SETS = 4096;

/** A row of gumdrop_messages. */
export type MessageRow = readonly [
  uid: number,
  modseq: number,
  size: number,
  receivedAt: number,
  body: string,
  flags: string,
];

type Expunge = readonly [modseq: number, uids: readonly number[]];

/** A folder at one modseq, as its difference from an earlier one. */
export interface Delta {
  readonly modseq: number;
  readonly uidNext: number;
  readonly firstRecentUid: number;
  readonly forgotten: number;
  readonly checksum: number;
  readonly keywordSlots: KeywordSlots;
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
  checksum = 0;
  keywordSlots: KeywordSlots = [];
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

  /** False if the delta comes from another history than ours, as it can after a restore. */
  agreesWith(delta: Delta): boolean {
    if (delta.modseq < this.modseq) return true;
    let { checksum } = this;
    for (const { body } of this.#removedBy(delta)) checksum -= markOf(body);
    for (const [uid, , , , body] of delta.messages) {
      if (uid >= this.uidNext) checksum += markOf(body);
      else if (this.find(uid)?.body !== body) return false;
    }
    return checksum === delta.checksum && delta.uidNext >= this.uidNext;
  }

  /** Tells whether it was news. Deltas may overlap, and one may overtake another. */
  apply(delta: Delta): boolean {
    this.firstRecentUid = Math.max(this.firstRecentUid, delta.firstRecentUid);
    if (delta.modseq <= this.modseq) return false;
    this.#setKeywords(delta.keywordSlots);
    const removed = this.#removedBy(delta);
    for (const entry of removed) Object.assign(entry, { expunged: true, modseq: delta.modseq });
    if (removed.length > 0) this.messages = this.messages.filter(({ expunged }) => !expunged);
    for (const row of delta.messages) {
      const entry = this.entryFor(row);
      if (entry.uid >= this.uidNext) this.messages.push(entry);
      else Object.assign(this.find(entry.uid)!, { flags: entry.flags, modseq: entry.modseq });
    }
    for (const expunge of delta.expunges) if (expunge[0] > this.modseq) this.expunges.push(expunge);
    if (delta.forgotten > this.forgotten) {
      this.expunges = this.expunges.filter(([modseq]) => modseq > delta.forgotten);
    }
    this.checksum = delta.checksum;
    ({ modseq: this.modseq, uidNext: this.uidNext, forgotten: this.forgotten } = delta);
    return true;
  }

  entryFor([uid, modseq, size, receivedAt, body, bits]: MessageRow): Entry {
    if (this.#flagSets.size >= MAX_SHARED_SETS) this.#flagSets.clear();
    let flags = this.#flagSets.get(bits);
    if (!flags) this.#flagSets.set(bits, flags = decodeFlags(bits, this.keywordSlots));
    return { uid, modseq, size, receivedAt, body, flags, expunged: false };
  }

  #setKeywords(slots: KeywordSlots): void {
    // Sessions notice new keywords by a new array.
    if (slots.join(" ") === this.keywordSlots.join(" ")) return;
    this.keywordSlots = slots;
    this.keywords = slots.filter((keyword) => keyword !== "");
    this.#flagSets.clear();
  }

  #removedBy({ whole, messages, expunges }: Delta): Entry[] {
    if (!whole) return expunges.flatMap(([, uids]) => uids).flatMap((uid) => this.find(uid) ?? []);
    const uids = new Set(messages.map(([uid]) => uid));
    return this.messages.filter(({ uid }) => !uids.has(uid));
  }
}
