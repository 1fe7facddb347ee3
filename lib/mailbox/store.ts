/** Where mail is kept. Messages go in and come out with CRLF line endings. */
export interface MailStore {
  /** Begins a message. Disposing of the draft removes whatever was not delivered. */
  draft(): Promise<Draft>;
  /** The mail of a user, by canonical name. INBOX always exists. */
  account(user: string): Account;
  close(): Promise<void>;
}

export interface Draft extends AsyncDisposable {
  write(chunk: Uint8Array): Promise<void>;
  /** Puts the message in each user's INBOX. Resolves only once all of that is on disk. */
  deliver(users: readonly string[]): Promise<void>;
}

export const INBOX = "INBOX";
export const FOLDER_SEPARATOR = "/";

export interface Account {
  /** The folders that exist, as Unicode names with `/` between levels. */
  folders(): Promise<string[]>;
  /** A handle on the folder, up to date; undefined if there is none of that name. */
  open(folder: string): Promise<Folder | undefined>;
}

export const SYSTEM_FLAGS = ["\\Answered", "\\Flagged", "\\Deleted", "\\Seen", "\\Draft"] as const;

/** One record, shared by all handles. The store updates it in place. */
export interface Message {
  readonly uid: number;
  /** In bytes, with CRLF line endings: exactly what `read` yields. */
  readonly size: number;
  /** Milliseconds since the Unix epoch. */
  readonly receivedAt: number;
  /** System flags, spelt as in `SYSTEM_FLAGS`, and keywords. */
  readonly flags: readonly string[];
  /** The folder's `highestModseq` when this message last changed. */
  readonly modseq: number;
  readonly expunged: boolean;
}

export interface FlagChange {
  readonly mode: "add" | "remove" | "replace";
  readonly flags: readonly string[];
}

export interface ByteRange {
  readonly offset: number;
  readonly length: number;
}

/** A handle on a folder. All handles in a process share one index, so each costs little. */
export interface Folder extends AsyncDisposable {
  readonly uidValidity: number;
  readonly uidNext: number;
  /** Rises with every arrival, flag change and expunge. */
  readonly highestModseq: number;
  readonly keywords: readonly string[];
  /** Whether there is room for another keyword. */
  readonly acceptsNewKeywords: boolean;
  /**
   * In UID order. Arrivals are pushed onto this array, while an expunge replaces it. So a session
   * keeps its sequence numbers stable by holding the array and a length, and copies nothing.
   */
  readonly messages: readonly Message[];
  /** The present messages that arrived or changed after `modseq`, in UID order. */
  changedSince(modseq: number): Message[];
  /** Takes in what other programs did to the folder. Cheap when they did nothing. */
  refresh(): Promise<void>;
  /** The message's bytes in chunks. Throws `StoreError("gone")`, before any chunk, if it is. */
  read(message: Message, range?: ByteRange): AsyncIterable<Uint8Array>;
  /** Resolves, once on disk, with the messages whose flags did change. Skips expunged ones. */
  changeFlags(messages: readonly Message[], change: FlagChange): Promise<Message[]>;
  /**
   * Removes the messages, and resolves once that is on disk. With `onlyWith`, spares those that
   * lack the flag at the moment of removal: another session may just have taken it off.
   */
  expunge(messages: readonly Message[], onlyWith?: string): Promise<void>;
}

export type StoreProblem =
  /** The disk is full. */
  | "full"
  /** The message has been removed. */
  | "gone"
  /** A user or folder name that this store cannot hold. */
  | "bad-name"
  /** A limit of the store, such as the number of keywords. */
  | "limit";

/** A failure that a protocol has a reply for. Any other error is a temporary failure. */
export class StoreError extends Error {
  override name = "StoreError";
  constructor(readonly problem: StoreProblem, message: string, options?: ErrorOptions) {
    super(message, options);
  }
}
