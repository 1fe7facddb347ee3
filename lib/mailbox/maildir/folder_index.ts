import type { Clock } from "../../clock.ts";
import { messageOf } from "../../errors.ts";
import type { Logger } from "../../telemetry/logger.ts";
import { type ByteRange, type FlagChange, type Message, StoreError } from "../store.ts";
import { Catalog, type Entry } from "./catalog.ts";
import { found, isDiskFull, syncPath, unlessMissing } from "../../disk.ts";
import { modifiedAt, stampDirectory, throwStoreError } from "./disk.ts";
import { begin, type Identity, readIdentity, writeIdentity } from "./identity.ts";
import { Journal, type JournalRecord } from "./journal.ts";
import { readMessage } from "./message_file.ts";
import { splitFileName, type UniqueNames } from "./names.ts";
import { Scanner } from "./scanner.ts";
import { inParallel, SharedRuns, TaskQueue } from "./tasks.ts";

const JOURNAL_NAME = "gumdrop-index";
/** The journal is compacted once it has this many records beyond two for each message. */
const SPARE_RECORDS = 1000;
/** Our own write can hide another program's at the same moment. This long after, we check. */
const RECHECK_AFTER_MS = 5 * 60_000;
/** How often an operation follows a file that other programs keep renaming. */
const MAX_ATTEMPTS = 3;

export interface IndexContext {
  readonly clock: Clock;
  readonly log: Logger;
  readonly names: UniqueNames;
}

/**
 * Keeps a folder's files, journal and catalog in step. Changes take turns, and each reaches them
 * in that order: no client sees what is not on disk, and a scan repairs whatever a crash cut short.
 */
export class FolderIndex {
  readonly #queue = new TaskQueue();
  readonly #refreshes = new SharedRuns(() => this.#inTurn(() => this.#catchUpIfRoom()));
  readonly #scanner: Scanner;
  readonly #cur: string;
  /** The times of cur/ and new/ when the catalog last matched them. NaN forces a scan. */
  #curStamp = NaN;
  #newStamp = NaN;
  #recheckAt = Infinity;
  #closed = false;

  private constructor(
    private readonly path: string,
    readonly catalog: Catalog,
    private readonly journal: Journal,
    private readonly context: IndexContext,
  ) {
    this.#cur = `${path}/cur`;
    this.#scanner = new Scanner(path, catalog, context.names, context.log);
  }

  /** Reads the folder's journal, or starts one. The result needs a `refresh`. */
  static async load(path: string, context: IndexContext): Promise<FolderIndex> {
    const identity = await readIdentity(path);
    const journal = new Journal(`${path}/${JOURNAL_NAME}`);
    const stored = new Catalog();
    const state = await journal.load((record) => stored.replay(record));
    stored.finishReplay();
    const index = new FolderIndex(
      path,
      state === "whole" ? stored : new Catalog(),
      journal,
      context,
    );
    if (state === "missing") await index.#start(identity);
    if (state === "damaged") {
      const uidValidity = Math.max(identity?.uidValidity ?? 0, stored.uidValidity);
      const keywordSlots = identity?.keywordSlots ?? stored.flagTable.slots;
      await index.#start({ uidValidity, keywordSlots });
    }
    const current = index.#identity();
    if (JSON.stringify(current) !== JSON.stringify(identity)) await writeIdentity(path, current);
    return index;
  }

  refresh(): Promise<void> {
    return this.#refreshes.run(this.path);
  }

  /** Resolves once the changes under way have ended. */
  settled(): Promise<void> {
    return this.#queue.run(() => Promise.resolve());
  }

  /** Ends the changes under way and refuses more: another process may take the folder over. */
  close(): Promise<void> {
    this.#closed = true;
    return this.settled();
  }

  async *read(message: Message, range?: ByteRange): AsyncGenerator<Uint8Array> {
    const entry = this.catalog.find(message.uid);
    using file = entry && (await this.#open(entry) ?? await this.#inTurn(() => this.#seek(entry)));
    if (!entry || !file) throw new StoreError("gone", "The message has been removed");
    yield* readMessage(file, entry, range);
  }

  changeFlags(messages: readonly Message[], change: FlagChange): Promise<Message[]> {
    return this.#inTurn(async () => {
      await this.#catchUpIfRoom();
      const entries = this.#present(messages);
      if (entries.length > 0 && change.mode !== "remove") await this.#defineKeywords(change.flags);
      const apply = this.catalog.flagTable.changer(change);
      const changed = new Set<Entry>();
      await this.#changeFiles(entries, async (entry, modseq) => {
        const flagSet = apply(entry.flagSet);
        if (flagSet === entry.flagSet) return undefined;
        await Deno.rename(this.#pathOf(entry), `${this.#cur}/${entry.name}${flagSet.suffix}`);
        changed.add(entry);
        return ["flags", modseq, entry.uid, flagSet.suffix, flagSet.unlettered];
      });
      return entries.filter((entry) => changed.has(entry));
    });
  }

  expunge(messages: readonly Message[], onlyWith?: string): Promise<void> {
    return this.#inTurn(async () => {
      await this.#catchUpIfRoom();
      await this.#changeFiles(this.#present(messages), async (entry, modseq) => {
        if (onlyWith && !entry.flags.includes(onlyWith)) return undefined;
        await Deno.remove(this.#pathOf(entry));
        return ["expunge", modseq, entry.uid];
      });
    });
  }

  #inTurn<T>(task: () => Promise<T>): Promise<T> {
    if (this.#closed) return Promise.reject(new Error("The mail store is closed"));
    return this.#queue.run(() =>
      task().catch((error) => {
        // The files may now be ahead of the catalog.
        if (!(error instanceof StoreError)) this.#curStamp = NaN;
        throwStoreError(error);
      })
    );
  }

  #identity(): Identity {
    return { uidValidity: this.catalog.uidValidity, keywordSlots: this.catalog.flagTable.slots };
  }

  #pathOf(entry: Entry): string {
    return `${this.#cur}/${entry.file}`;
  }

  #present(messages: readonly Message[]): Entry[] {
    return [...new Set(messages.flatMap(({ uid }) => this.catalog.find(uid) ?? []))];
  }

  #open(entry: Entry): Promise<Deno.FsFile | undefined> {
    return unlessMissing(Deno.open(this.#pathOf(entry)));
  }

  /** Opens a file that was renamed under a reader, by us or by another program. */
  async #seek(entry: Entry): Promise<Deno.FsFile | undefined> {
    for (let attempt = 0; attempt < MAX_ATTEMPTS && !entry.expunged; attempt++) {
      const file = await this.#open(entry);
      if (file) return file;
      this.#curStamp = NaN;
      await this.#catchUp();
    }
    return undefined;
  }

  async #start(former: Identity | undefined): Promise<void> {
    const { clock, log } = this.context;
    const { records, uids, renumbered } = await begin(this.path, former, clock);
    this.catalog.apply(records);
    await this.#scanner.moveNewFiles();
    const scan = await this.#scanner.compare(uids);
    this.catalog.apply(scan.records);
    await this.journal.rewrite(await this.catalog.snapshot());
    this.#curStamp = scan.stamp;
    const fields = { folder: this.path, uidValidity: this.catalog.uidValidity };
    if (uids) log.info("Took over the UIDs of another server", fields);
    if (renumbered) log.warn("Renumbered a folder whose UID record was lost or damaged", fields);
  }

  /** On a full disk new mail must wait, but the owner can still read and delete the rest. */
  async #catchUpIfRoom(): Promise<void> {
    try {
      await this.#catchUp();
    } catch (error) {
      if (!isDiskFull(error)) throw error;
      this.#curStamp = NaN;
      this.context.log.warn("The disk is too full to index a folder", { folder: this.path });
    }
  }

  async #catchUp(): Promise<void> {
    const fresh = `${this.path}/new`;
    const times = await unlessMissing(Promise.all([modifiedAt(this.#cur), modifiedAt(fresh)]));
    if (!times) throw new StoreError("gone", "The folder has been removed");
    const stale = times[0] !== this.#curStamp || this.context.clock.now() >= this.#recheckAt;
    if (!stale && times[1] === this.#newStamp) return;
    const newStamp = await stampDirectory(fresh);
    const moved = await this.#scanner.moveNewFiles();
    if (stale || moved.some((file) => this.catalog.byName.has(splitFileName(file)[0]))) {
      await this.#rescan();
    } else if (moved.length > 0) {
      await this.#noteOwnWrite();
      await this.#commit(await this.#scanner.number(moved));
    }
    this.#newStamp = newStamp;
  }

  async #rescan(): Promise<void> {
    const { records, stamp } = await this.#scanner.compare();
    if (records.length > 0) await syncPath(this.#cur);
    await this.#commit(records);
    this.#curStamp = stamp;
    this.#recheckAt = Infinity;
  }

  async #noteOwnWrite(): Promise<void> {
    if (Number.isNaN(this.#curStamp)) return;
    this.#curStamp = await stampDirectory(this.#cur);
    this.#recheckAt = Math.min(this.#recheckAt, this.context.clock.now() + RECHECK_AFTER_MS);
  }

  /** Changes many files with one flush, following those that another program has just moved. */
  async #changeFiles(
    entries: readonly Entry[],
    change: (entry: Entry, modseq: number) => Promise<JournalRecord | undefined>,
  ): Promise<void> {
    for (let attempt = 0; entries.length > 0; attempt++) {
      if (attempt === MAX_ATTEMPTS) throw new Error("Another program keeps renaming messages");
      const modseq = this.catalog.highestModseq + 1;
      const records: JournalRecord[] = [];
      const moved: Entry[] = [];
      await inParallel(entries, async (entry) => {
        const changing = change(entry, modseq).then((record) => record && records.push(record));
        if (!await found(changing)) moved.push(entry);
      });
      if (records.length > 0) {
        await this.#noteOwnWrite();
        await syncPath(this.#cur);
        await this.#commit(records);
      }
      if (moved.length === 0) return;
      this.#curStamp = NaN;
      await this.#catchUp();
      entries = moved.filter((entry) => !entry.expunged);
    }
  }

  async #defineKeywords(flags: readonly string[]): Promise<void> {
    const keywordSlots = this.catalog.flagTable.slotsWith(flags);
    if (!keywordSlots) return;
    await writeIdentity(this.path, { ...this.#identity(), keywordSlots });
    await this.#commit([["keywords", keywordSlots]]);
  }

  async #commit(records: readonly JournalRecord[]): Promise<void> {
    if (records.length === 0) return;
    if (!await this.journal.append(records)) {
      await this.journal.rewrite((await this.catalog.snapshot()).concat(records));
      if (!await readIdentity(this.path)) await writeIdentity(this.path, this.#identity());
    }
    this.catalog.apply(records);
    if (this.journal.records > 2 * this.catalog.messages.length + SPARE_RECORDS) {
      await this.#compact();
    }
  }

  async #compact(): Promise<void> {
    try {
      await this.journal.rewrite(await this.catalog.snapshot());
    } catch (error) {
      const fields = { folder: this.path, reason: messageOf(error) };
      this.context.log.warn("Could not compact a folder's index", fields);
    }
  }
}
