import {
  type FlagChange,
  type Folder,
  type Message,
  SYSTEM_FLAGS,
} from "../../lib/mailbox/store.ts";
import { bad, ReplyError } from "./replies.ts";
import { formatFlags } from "./syntax/flags.ts";
import { resolveRanges, type SequenceSet } from "./syntax/sequence_set.ts";

/** Whether a sequence set holds message sequence numbers or UIDs. */
export type Numbering = "sequence" | "uid";

/** A message with the sequence number that it has in one session. */
export interface Numbered {
  readonly number: number;
  readonly message: Message;
}

/**
 * The selected mailbox as one client knows it. Its sequence numbers are positions in the store's
 * own array, of which it holds the version and the length that the client was last told about.
 */
export class MailboxView {
  #messages: readonly Message[];
  #count: number;
  /** The client has heard of every flag change up to this one. */
  #modseq: number;
  /** Flags that the client has learnt, or can work out, since `#modseq`. */
  #believed = new Map<Message, readonly string[]>();
  #announcedFlags: string | undefined;

  constructor(readonly folder: Folder, readonly readOnly: boolean) {
    this.#messages = folder.messages;
    this.#count = folder.messages.length;
    this.#modseq = folder.highestModseq;
  }

  /** The messages of a set, in order and once each. Some may have been expunged by others. */
  find(set: SequenceSet, numbering: Numbering): Numbered[] {
    const found: Numbered[] = [];
    for (const [start, end] of numbering === "uid" ? this.#uidSpans(set) : this.#spans(set)) {
      for (let index = start; index < end; index++) {
        found.push({ number: index + 1, message: this.#messages[index]! });
      }
    }
    return found;
  }

  /** The FLAGS item of a FETCH response. Once told, the client gets no update that repeats it. */
  tellFlags(message: Message): string {
    if (message.modseq > this.#modseq) this.#believed.set(message, [...message.flags]);
    return `FLAGS ${formatFlags(message.flags)}`;
  }

  /** Call before a silent STORE: the client is then told only of an outcome that differs. */
  expectChange(messages: readonly Message[], change: FlagChange): void {
    for (const message of messages) {
      if (message.modseq > this.#modseq) this.#believed.delete(message);
      else this.#believed.set(message, applyChange(message.flags, change));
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
      yield `${count} EXISTS`;
    }
  }

  /** Each response renumbers the messages after it (RFC 3501 §7.4.1). */
  *#expunges(present: readonly Message[]): Generator<string> {
    let kept = 0;
    for (let index = 0; index < this.#count; index++) {
      if (present[kept]?.uid === this.#messages[index]!.uid) kept++;
      else yield `${kept + 1} EXPUNGE`;
    }
    this.#messages = present;
    this.#count = kept;
  }

  *#flagUpdates(changed: readonly Message[]): Generator<string> {
    for (const message of changed) {
      const index = this.#countBelow(message.uid);
      if (index === this.#count) break;
      const believed = this.#believed.get(message);
      if (believed && sameFlags(believed, message.flags)) continue;
      yield `${index + 1} FETCH (UID ${message.uid} FLAGS ${formatFlags(message.flags)})`;
    }
    this.#believed.clear();
  }

  #spans(set: SequenceSet): [start: number, end: number][] {
    return resolveRanges(set, this.#count).map(([first, last]) => {
      // RFC 3501 §9, seq-number: this holds for "*" in an empty mailbox too.
      if (first < 1 || last > this.#count) throw new ReplyError(bad("No such message"));
      return [first - 1, last];
    });
  }

  /** RFC 3501 §6.4.8: a UID that does not exist is ignored. */
  #uidSpans(set: SequenceSet): [start: number, end: number][] {
    const highest = this.#messages[this.#count - 1]?.uid ?? 0;
    return resolveRanges(set, highest)
      .map(([first, last]) => [this.#countBelow(first), this.#countBelow(last + 1)]);
  }

  /** How many of the messages that the client knows have a lower UID. */
  #countBelow(uid: number): number {
    let low = 0;
    for (let high = this.#count; low < high;) {
      const middle = (low + high) >>> 1;
      if (this.#messages[middle]!.uid < uid) low = middle + 1;
      else high = middle;
    }
    return low;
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
