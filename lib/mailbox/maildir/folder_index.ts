import type { Clock } from "../../clock.ts";
import { messageOf } from "../../errors.ts";
import type { Logger } from "../../telemetry/logger.ts";
import { throwGone } from "../rules.ts";
import { type ByteRange, type FlagChange, type Message, StoreError, type Usage } from "../store.ts";
import { arrivalRecords, type Staged } from "./arrivals.ts";
import { Catalog, type Entry } from "./catalog.ts";
import { DerivedIndex } from "./derived_index.ts";
import { found, isDiskFull, syncPath, unlessMissing } from "../../disk.ts";
import { TaskQueue } from "../../task_queue.ts";
import { modifiedAt, stampDirectory, throwStoreError } from "./disk.ts";
import { begin, type Identity, readIdentity, writeIdentity } from "./identity.ts";
import { Journal, JOURNAL_NAME, type JournalRecord } from "./journal.ts";
import { readMessage } from "./message_file.ts";
import { splitFileName, type UniqueNames } from "./names.ts";
import { Scanner } from "./scanner.ts";
import { inParallel, SharedRuns } from "../tasks.ts";

/** The journal is compacted once it has this many records beyond twice a snapshot's. */
const SPARE_RECORDS = 1000;
/** Our own write can hide another program's at the same moment. This long after, we check. */
const RECHECK_AFTER_MS = 5 * 60_000;
/** How often an operation follows a file that other programs keep renaming. */
const MAX_ATTEMPTS = 3;

export interface IndexContext {
  readonly clock: Clock;
  readonly log: Logger;
  readonly names: UniqueNames;
  /** An INBOX whose directories are removed comes back, where any other folder is gone. */
  readonly isInbox: boolean;
  nextUidValidity(above: number): Promise<number>;
}

/** A folder's usage, which holds for as long as cur/ and new/ have these times. */
export interface Summary extends Usage {
  readonly curStamp: number;
  readonly newStamp: number;
}

/**
 * Keeps a folder's files, journal and catalog in step. Changes take turns, and each reaches them
 * in that order: no client sees what is not on disk, and a scan repairs whatever a crash cut short.
 */
export class FolderIndex {
  readonly derived: DerivedIndex;
  /** Moves out of the folder take turns, or two would copy before either had expunged. */
  readonly moves = new TaskQueue();
  readonly #queue = new TaskQueue();
  readonly #refreshes = new SharedRuns(() => this.#inTurn(() => this.#catchUpIfRoom()));
  readonly #scanner: Scanner;
  readonly #cur: string;
  /** The times of cur/ and new/ when the catalog last matched them. NaN forces a scan. */
  #curStamp = NaN;
  #newStamp = NaN;
  #recheckAt = Infinity;
  #closed = false;
  #gone = false;
  readonly #watchers = new Set<() => void>();

  private constructor(
    readonly path: string,
    readonly catalog: Catalog,
    private readonly journal: Journal,
    readonly context: IndexContext,
  ) {
    this.derived = new DerivedIndex(path, context.log);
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

  get gone(): boolean {
    return this.#gone;
  }

  summary(): Summary {
    const { bytes, messages } = this.catalog;
    return { bytes, messages: messages.length, curStamp: this.#curStamp, newStamp: this.#newStamp };
  }

  refresh(): Promise<void> {
    return this.#refreshes.run(this.path).catch((error) => {
      if (!this.#gone) throw error;
    });
  }

  watch(changed: () => void): Disposable {
    const watcher = (): void => changed();
    this.#watchers.add(watcher);
    return { [Symbol.dispose]: (): void => void this.#watchers.delete(watcher) };
  }

  /** Ends the changes under way and lets go of the directory, which is about to move. */
  retire(): Promise<void> {
    return this.#queue.run(() => Promise.resolve(this.#markGone()));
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
    const entry = this.entryOf(message);
    using file = await this.withFile(entry, (path) => Deno.open(path));
    yield* readMessage(file, entry, range);
  }

  entryOf({ uid }: Message): Entry {
    return (this.#gone ? undefined : this.catalog.find(uid)) ?? throwGone();
  }

  /** Uses a message's file, following it if we or another program have just renamed it. */
  async withFile<T>(entry: Entry, use: (path: string) => Promise<T>): Promise<T> {
    const attempt = (): Promise<{ result: T } | undefined> =>
      unlessMissing(use(this.#pathOf(entry)).then((result) => ({ result })));
    const outcome = await attempt() ?? await this.#inTurn(async () => {
      for (let count = 0; count < MAX_ATTEMPTS && !entry.expunged; count++) {
        const outcome = await attempt();
        if (outcome) return outcome;
        this.#curStamp = NaN;
        await this.#catchUp();
      }
      return throwGone();
    });
    return outcome.result;
  }

  /** Moves files from tmp/ into the folder, all or none. */
  add(files: readonly Staged[]): Promise<Message[]> {
    return this.#inTurn(async () => {
      await this.#catchUp();
      await this.#defineKeywords(files.flatMap(({ flags }) => flags));
      const records = await arrivalRecords(files, this.catalog);
      const moves = records.map(([, , , suffix, , name]) => ({
        from: `${this.path}/tmp/${name}`,
        to: `${this.#cur}/${name}${suffix}`,
      }));
      try {
        await inParallel(moves, ({ from, to }) => Deno.rename(from, to));
        await this.#noteOwnWrite();
        await syncPath(this.#cur);
        await this.#commit(records);
      } catch (error) {
        await inParallel(moves, ({ to }) => unlessMissing(Deno.remove(to)));
        throw error;
      }
      return records.map(([, , uid]) => this.catalog.find(uid)!);
    });
  }

  /** Makes all present messages cease to be recent, and gives the first UID that was. */
  async takeRecent(): Promise<number> {
    const { catalog } = this;
    if (this.#gone || catalog.firstRecentUid === catalog.uidNext) return catalog.firstRecentUid;
    return await this.#inTurn(async () => {
      const first = catalog.firstRecentUid;
      if (first === catalog.uidNext) return first;
      const records = [catalog.folderRecord({ firstRecentUid: catalog.uidNext })];
      await this.#commit(records).catch((error) => {
        // A full disk must not keep the owner out. At worst, mail is recent again after a restart.
        if (!isDiskFull(error)) throw error;
        catalog.apply(records);
      });
      return first;
    });
  }

  setUidValidity(uidValidity: number): Promise<void> {
    return this.#inTurn(async () => {
      await this.#commit([this.catalog.folderRecord({ uidValidity })]);
      await writeIdentity(this.path, this.#identity());
    });
  }

  continueFrom(uidNext: number, highestModseq: number): Promise<void> {
    return this.#inTurn(() => this.#commit(this.catalog.continuation(uidNext, highestModseq)));
  }

  changeFlags(messages: readonly Message[], change: FlagChange): Promise<Message[]> {
    return this.#inTurn(async () => {
      await this.#catchUpIfRoom();
      const { unchangedSince = Infinity } = change;
      const entries = this.#present(messages).filter((entry) => entry.modseq <= unchangedSince);
      if (entries.length > 0 && change.mode !== "remove") await this.#defineKeywords(change.flags);
      const apply = this.catalog.flagTable.changer(change);
      const changed = new Set<Entry>();
      await this.#changeFiles(entries, async (entry, modseq) => {
        const flagSet = apply(entry.flagSet);
        if (flagSet === entry.flagSet || entry.modseq > unchangedSince) return undefined;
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
    return this.#queue.run(async () => {
      if (this.#gone) throwGone("folder");
      return await task().catch((error) => {
        // The files may now be ahead of the catalog.
        if (!(error instanceof StoreError)) this.#curStamp = NaN;
        throwStoreError(error);
      });
    });
  }

  #markGone(): void {
    this.#gone = true;
    this.#notify();
  }

  #notify(): void {
    for (const watcher of [...this.#watchers]) {
      try {
        watcher();
      } catch (error) {
        const fields = { folder: this.path, reason: messageOf(error) };
        this.context.log.warn("Could not report a change to a folder", fields);
      }
    }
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

  async #start(former: Identity | undefined): Promise<void> {
    const { clock, log, nextUidValidity } = this.context;
    const { records, uids, renumbered } = await begin(this.path, former, clock, nextUidValidity);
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
    if (!times && !this.context.isInbox) this.#markGone();
    if (!times) throwGone("folder");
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
    const keywordSlots = this.catalog.flagTable.slotsWith(flags, () => this.catalog.flagSets());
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
    const before = this.catalog.highestModseq;
    const removed = records.flatMap((record) =>
      record[0] === "expunge" ? this.catalog.find(record[2])?.name ?? [] : []
    );
    this.catalog.apply(records);
    if (this.catalog.highestModseq > before) this.#notify();
    await this.derived.erase(removed);
    if (this.journal.records > 2 * this.catalog.liveRecords + SPARE_RECORDS) {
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
