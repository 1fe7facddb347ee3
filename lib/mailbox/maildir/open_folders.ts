import type { ByteRange, FlagChange, Folder, Message } from "../store.ts";
import { MAX_KEYWORDS } from "./flags.ts";
import type { FolderIndex } from "./folder_index.ts";

/** Closed folders stay in memory, since most clients come back soon, up to these totals. */
const MAX_IDLE_FOLDERS = 1000;
const MAX_IDLE_MESSAGES = 200_000;

interface Shared {
  readonly index: Promise<FolderIndex>;
  handles: number;
}

/** Gives all handles on a folder one index, and keeps the most recently closed indexes. */
export class OpenFolders {
  readonly #shared = new Map<string, Shared>();
  /** The message counts of folders without handles, longest closed first. */
  readonly #idle = new Map<string, number>();
  #idleMessages = 0;

  constructor(private readonly load: (path: string) => Promise<FolderIndex>) {}

  async open(path: string): Promise<Folder> {
    const shared = this.#shared.get(path) ?? { index: this.load(path), handles: 0 };
    this.#shared.set(path, shared);
    this.#removeIdle(path);
    shared.handles++;
    const index = await shared.index.catch((error) => {
      if (this.#shared.get(path) === shared) this.#shared.delete(path);
      throw error;
    });
    const release = (): Promise<void> => this.#release(path, shared, index);
    try {
      await index.refresh();
    } catch (error) {
      await release();
      throw error;
    }
    return new Handle(index, release);
  }

  /** Shows a folder's new mail to its handles. A folder that has none is left alone. */
  async refreshIfOpen(path: string): Promise<void> {
    if (!this.#shared.get(path)?.handles) return;
    const folder = await this.open(path);
    await folder[Symbol.asyncDispose]();
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.#shared.values().map(async (s) => (await s.index).close()));
  }

  async #release(path: string, shared: Shared, index: FolderIndex): Promise<void> {
    // An index that is still writing must not be dropped, or a second one could be loaded.
    await index.settled();
    if (--shared.handles > 0) return;
    this.#idle.set(path, index.catalog.messages.length);
    this.#idleMessages += index.catalog.messages.length;
    for (const oldest of this.#idle.keys()) {
      const fits = this.#idle.size <= MAX_IDLE_FOLDERS && this.#idleMessages <= MAX_IDLE_MESSAGES;
      if (fits || oldest === path) break;
      this.#removeIdle(oldest);
      this.#shared.delete(oldest);
    }
  }

  #removeIdle(path: string): void {
    this.#idleMessages -= this.#idle.get(path) ?? 0;
    this.#idle.delete(path);
  }
}

class Handle implements Folder {
  readonly #index: FolderIndex;
  #release: (() => Promise<void>) | undefined;

  constructor(index: FolderIndex, release: () => Promise<void>) {
    this.#index = index;
    this.#release = release;
  }

  get uidValidity(): number {
    return this.#index.catalog.uidValidity;
  }

  get uidNext(): number {
    return this.#index.catalog.uidNext;
  }

  get highestModseq(): number {
    return this.#index.catalog.highestModseq;
  }

  get keywords(): readonly string[] {
    return this.#index.catalog.flagTable.keywords;
  }

  get acceptsNewKeywords(): boolean {
    return this.keywords.length < MAX_KEYWORDS;
  }

  get messages(): readonly Message[] {
    return this.#index.catalog.messages;
  }

  changedSince(modseq: number): Message[] {
    return this.#index.catalog.changedSince(modseq);
  }

  async refresh(): Promise<void> {
    await this.#whileOpen().refresh();
  }

  read(message: Message, range?: ByteRange): AsyncIterable<Uint8Array> {
    return this.#whileOpen().read(message, range);
  }

  async changeFlags(messages: readonly Message[], change: FlagChange): Promise<Message[]> {
    return await this.#whileOpen().changeFlags(messages, change);
  }

  async expunge(messages: readonly Message[], onlyWith?: string): Promise<void> {
    await this.#whileOpen().expunge(messages, onlyWith);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const release = this.#release;
    this.#release = undefined;
    await release?.();
  }

  #whileOpen(): FolderIndex {
    if (!this.#release) throw new Error("The folder is closed");
    return this.#index;
  }
}
