import {
  type FlagChange,
  type Folder,
  type Message,
  SYSTEM_FLAGS,
} from "../../lib/mailbox/store.ts";
import { bad, ReplyError } from "./replies.ts";
import type { Extension } from "./session.ts";
import { formatFlags } from "./syntax/flags.ts";
import {
  type Range,
  resolveRanges,
  type SequenceSet,
  toRanges,
  type WrittenRanges,
} from "./syntax/sequence_set.ts";
import { countBelow, expungedAmong, intersect, vanishedResponses } from "./uids.ts";

/** Whether a sequence set holds message sequence numbers or UIDs. */
export type Numbering = "sequence" | "uid";

/** A message with the sequence number that it has in one session. */
export interface Numbered {
  readonly number: number;
  readonly message: Message;
}

/** What a client has learnt of a message, or can work out. */
interface Belief {
  readonly flags: readonly string[];
  readonly modseq?: number;
}

/**
 * The selected mailbox as one client knows it. Its sequence numbers are positions in the store's
 * own array, of which it holds the version and the length that the client was last told about.
 */
export class MailboxView {
  /** The UIDs that `$` stands for, rising (RFC 5182). Those since expunged are passed over. */
  saved: readonly number[] = [];
  #messages: readonly Message[];
  #count: number;
  /** The client has heard of every flag change up to this one. */
  #modseq: number;
  /** And of every expunge and arrival too up to this one, from which it could resynchronize. */
  #settledModseq: number;
  /** Only for changes since `#modseq`. */
  #believed = new Map<Message, Belief>();
  /** The UIDs that are recent in this session. */
  readonly #recent: Range[] = [];
  #claimedBelow = 1;
  #announcedRecent: number | undefined;
  #announcedFlags: string | undefined;

  constructor(
    readonly folder: Folder,
    readonly readOnly: boolean,
    private readonly enabled: ReadonlySet<Extension>,
  ) {
    this.#messages = folder.messages;
    this.#count = folder.messages.length;
    this.#modseq = this.#settledModseq = folder.highestModseq;
  }

  /** How many messages the client knows of. */
  get count(): number {
    return this.#count;
  }

  /** The client has heard of all that happened up to this mod-sequence. */
  get settledModseq(): number {
    return this.#settledModseq;
  }

  highestModseqResponse(): string {
    return `OK [HIGHESTMODSEQ ${this.#settledModseq}] Highest mod-sequence`;
  }

  isRecent({ uid }: Message): boolean {
    return this.#recent.some(([first, last]) => first <= uid && uid <= last);
  }

  /** Makes the arrivals that no session has seen recent in this one (RFC 3501 §2.3.2). */
  async claimRecent(): Promise<void> {
    const { uidNext } = this.folder;
    if (uidNext <= this.#claimedBelow || this.enabled.has("IMAP4REV2")) return;
    const first = Math.max(await this.folder.firstRecentUid(!this.readOnly), this.#claimedBelow);
    this.#claimedBelow = uidNext;
    const previous = this.#recent.at(-1);
    if (previous?.[1] === first - 1) previous[1] = uidNext - 1;
    else if (first < uidNext) this.#recent.push([first, uidNext - 1]);
  }

  /** EXISTS and, if it has changed and the client speaks IMAP4rev1, RECENT. */
  sizeResponses(): string[] {
    const exists = `${this.#count} EXISTS`;
    const recent = this.#uidSpans(this.#recent).reduce((sum, [start, end]) => sum + end - start, 0);
    if (recent === this.#announcedRecent || this.enabled.has("IMAP4REV2")) return [exists];
    this.#announcedRecent = recent;
    return [exists, `${recent} RECENT`];
  }

  /** The `VANISHED (EARLIER)` responses for a set of UIDs (RFC 7162 §3.2.6). Send updates first. */
  vanishedSince(modseq: number, set: SequenceSet): string[] {
    // Here `*` reaches past the last message, or its successors' removal would go untold.
    const ranges = resolveRanges(this.#written(set), this.folder.uidNext - 1);
    return vanishedResponses("VANISHED (EARLIER)", expungedAmong(this.folder, modseq, ranges));
  }

  /** The messages of a set, in order and once each. Some may have been expunged by others. */
  find(set: SequenceSet, numbering: Numbering): Numbered[] {
    const found: Numbered[] = [];
    const spans = numbering === "uid" || set === "$"
      ? this.#uidSpans(this.#written(set))
      : this.#spans(set);
    for (const [start, end] of spans) {
      for (let index = start; index < end; index++) {
        found.push({ number: index + 1, message: this.#messages[index]! });
      }
    }
    return found;
  }

  /** The messages with these UIDs that changed after `modseq`, without a look at the others. */
  changedSince(modseq: number, uids: readonly Range[]): Numbered[] {
    const changed = this.folder.changedSince(modseq).map(({ uid }) => uid);
    return this.find(intersect(toRanges(changed), uids), "uid");
  }

  /** The FLAGS item of a FETCH response. Once told, the client gets no update that repeats it. */
  tellFlags(message: Message): string {
    const { flags, modseq } = message;
    if (modseq > this.#modseq) this.#believed.set(message, { flags: [...flags], modseq });
    return this.#flagsItem(message);
  }

  /** The FETCH response that reports a message's flags after a change. */
  tellChange({ number, message }: Numbered, withUid: boolean): string {
    return this.#changeResponse(number, message, this.tellFlags(message), withUid);
  }

  /** The same after a silent STORE: the flags are left out if the client can work them out. */
  tellModseq(target: Numbered): string {
    const { number, message, message: { uid, flags, modseq } } = target;
    const believed = this.#believed.get(message);
    if (!believed || !sameFlags(believed.flags, flags)) return this.tellChange(target, true);
    this.#believed.set(message, { ...believed, modseq });
    return `${number} FETCH (UID ${uid} MODSEQ (${modseq}))`;
  }

  /** Call before a silent STORE: the client is then told only of an outcome that differs. */
  expectChange(messages: readonly Message[], change: FlagChange): void {
    for (const message of messages) {
      if (message.modseq > this.#modseq) this.#believed.delete(message);
      else this.#believed.set(message, { flags: applyChange(message.flags, change) });
    }
  }

  /** Call when that STORE has failed. */
  forgetExpectations(): void {
    this.#believed.clear();
  }

  /** FLAGS and PERMANENTFLAGS, unless the client has them already. */
  flagDefinitions(): string[] {
    const defined = [...SYSTEM_FLAGS, ...this.folder.keywords];
    const flags = formatFlags(defined);
    if (flags === this.#announcedFlags) return [];
    this.#announcedFlags = flags;
    const permanent = this.folder.acceptsNewKeywords ? [...defined, "\\*"] : defined;
    return [
      `FLAGS ${flags}`,
      `OK [PERMANENTFLAGS ${formatFlags(this.readOnly ? [] : permanent)}] Flags that can be stored`,
    ];
  }

  /** The responses that bring the client up to date. The caller must send them all. */
  *updates({ expunges }: { expunges: boolean }): Generator<string> {
    // Taken in one step, as the folder goes on changing while the responses are sent.
    const { messages, highestModseq } = this.folder;
    const count = messages.length;
    const changed = highestModseq === this.#modseq ? [] : this.folder.changedSince(this.#modseq);
    this.#modseq = highestModseq;

    if (changed.length > 0) yield* this.flagDefinitions();
    if (expunges && messages !== this.#messages) yield* this.#expunges(messages);
    yield* this.#flagUpdates(changed);
    // Arrivals wait behind expunges that are held back: they have no place in the old array.
    if (messages === this.#messages && count > this.#count) {
      this.#count = count;
      yield* this.sizeResponses();
    }
    if (messages === this.#messages) this.#settledModseq = highestModseq;
    // RFC 7162 §3.2.10: a client must not resume from a MODSEQ beyond an expunge it has missed.
    else if (this.enabled.has("QRESYNC")) yield this.highestModseqResponse();
  }

  /** Each response renumbers the messages after it (RFC 3501 §7.4.1). */
  *#expunges(present: readonly Message[]): Generator<string> {
    const vanished: number[] = [];
    let kept = 0;
    for (let index = 0; index < this.#count; index++) {
      const { uid } = this.#messages[index]!;
      if (present[kept]?.uid === uid) kept++;
      else if (this.enabled.has("QRESYNC")) vanished.push(uid);
      else yield `${kept + 1} EXPUNGE`;
    }
    yield* vanishedResponses("VANISHED", toRanges(vanished));
    this.#messages = present;
    this.#count = kept;
  }

  *#flagUpdates(changed: readonly Message[]): Generator<string> {
    for (const message of changed) {
      const index = this.#countBelow(message.uid);
      if (index === this.#count) break;
      const believed = this.#believed.get(message);
      if (!believed || !sameFlags(believed.flags, message.flags)) {
        yield this.#changeResponse(index + 1, message, this.#flagsItem(message), true);
      } else if (this.enabled.has("CONDSTORE") && believed.modseq !== message.modseq) {
        // RFC 7162 §3.1.3: even a silent STORE reports the new mod-sequence.
        yield this.tellModseq({ number: index + 1, message });
      }
    }
    this.#believed.clear();
  }

  #flagsItem(message: Message): string {
    const { flags } = message;
    return `FLAGS ${formatFlags(this.isRecent(message) ? [...flags, "\\Recent"] : flags)}`;
  }

  /** RFC 7162 §3.1: with CONDSTORE, each report of a change has both UID and MODSEQ. */
  #changeResponse(number: number, message: Message, flags: string, withUid: boolean): string {
    const uid = `UID ${message.uid}`;
    if (this.enabled.has("CONDSTORE")) {
      return `${number} FETCH (${uid} ${flags} MODSEQ (${message.modseq}))`;
    }
    return `${number} FETCH (${withUid ? `${uid} ${flags}` : flags})`;
  }

  #written(uids: SequenceSet): WrittenRanges {
    return uids === "$" ? toRanges(this.saved) : uids;
  }

  #spans(set: WrittenRanges): [start: number, end: number][] {
    return resolveRanges(set, this.#count).map(([first, last]) => {
      // RFC 3501 §9, seq-number: this holds for "*" in an empty mailbox too.
      if (first < 1 || last > this.#count) throw new ReplyError(bad("No such message"));
      return [first - 1, last];
    });
  }

  /** RFC 3501 §6.4.8: a UID that does not exist is ignored. */
  #uidSpans(set: WrittenRanges): [start: number, end: number][] {
    const highest = this.#messages[this.#count - 1]?.uid ?? 0;
    return resolveRanges(set, highest)
      .map(([first, last]) => [this.#countBelow(first), this.#countBelow(last + 1)]);
  }

  /** How many of the messages that the client knows have a lower UID. */
  #countBelow(uid: number): number {
    return countBelow(this.#messages, uid, this.#count);
  }
}

function applyChange(current: readonly string[], { mode, flags }: FlagChange): readonly string[] {
  if (mode === "replace") return flags;
  const others = current.filter((flag) => !flags.includes(flag));
  return mode === "add" ? [...others, ...flags] : others;
}

function sameFlags(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((flag) => b.includes(flag));
}
