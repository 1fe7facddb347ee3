import { join } from "node:path";
import { encodeUtf8 } from "../../../lib/bytes.ts";
import {
  FILE_MODE,
  found,
  makeDirectory,
  replaceFile,
  syncPath,
  unlessMissing,
  writeAll,
} from "../../../lib/disk.ts";
import { messageOf, OperatorError } from "../../../lib/errors.ts";
import type { Logger } from "../../../lib/telemetry/logger.ts";
import {
  type Draft,
  type Intervention,
  isQueueId,
  type Lease,
  pendingDomains,
  type QueueEntry,
  type QueueHead,
  type QueueStore,
} from "./queue_store.ts";

const VERSION = 1;
const READ_BYTES = 256 * 1024;
/** How soon the messages of another process that has died are found. */
const RESCAN_MS = 300_000;
/** Content without an entry is left this long, as its writer may be about to lock it. */
const ORPHAN_AGE_MS = 60_000;
/** Whoever changes the queue from outside rewrites this file, which the server watches. */
const WAKE_FILE = "wake";

/**
 * A queue in one directory. `ID.eml` is a message, and `ID.json` its entry, whose arrival commits
 * it. A lease is a lock on `ID.eml`, so the system ends it when its holder dies.
 */
export class DiskQueue implements QueueStore {
  /** A hint of what waits, to spare the disk. What is read under the lease decides. */
  readonly #waiting = new Map<string, { due: number; domains: readonly string[] }>();
  /** By id. An arrival never changes, so `head` need not read the entry again for it. */
  #arrivals = new Map<string, number>();
  #scanned = { at: -Infinity, wake: "" };

  constructor(private readonly directory: string, private readonly log: Logger) {}

  /** Makes the directory, and fails if it cannot be written to. */
  async prepare(): Promise<void> {
    await makeDirectory(this.directory);
    await this.#wake();
  }

  async create(id: string): Promise<Draft> {
    const path = this.#path(id, "eml");
    const file = await Deno.open(path, { write: true, createNew: true, mode: FILE_MODE });
    let committed: QueueEntry | undefined;
    let open = true;
    const release = async (): Promise<void> => {
      if (!open) return;
      open = false;
      using _closing = file;
      if (committed) this.#note(committed);
      else await this.#unlink(id);
    };
    await file.lock(true).catch((error) => release().then(() => Promise.reject(error)));
    return {
      write: (chunk) => writeAll(file, chunk),
      commit: async (entry) => {
        await file.sync();
        await this.#write(entry);
        committed = entry;
        await release();
      },
      [Symbol.asyncDispose]: release,
    };
  }

  async claim(now: number, avoid: ReadonlySet<string>): Promise<Lease | undefined> {
    await this.#refresh();
    const due = [...this.#waiting]
      .filter(([, { due, domains }]) => due <= now && !domains.some((name) => avoid.has(name)))
      .sort(([, a], [, b]) => a.due - b.due);
    for (const [id] of due) {
      const lease = await this.#lease(id).catch((error) => this.#skip(id, error));
      if (lease === "busy") continue;
      this.#waiting.delete(id);
      if (lease === "missing" || !lease) continue;
      if (lease.entry.due <= now) return lease;
      await lease[Symbol.asyncDispose]();
    }
    return undefined;
  }

  async list(): Promise<QueueEntry[]> {
    const entries: QueueEntry[] = [];
    for (const id of await this.#ids()) {
      const entry = await this.#read(id).catch((error) => this.#skip(id, error));
      if (entry) entries.push(entry);
    }
    return entries.sort((a, b) => a.arrival - b.arrival);
  }

  async head(limit: number): Promise<QueueHead> {
    const read = (id: string) => this.#read(id).catch((error) => this.#skip(id, error));
    const arrivals = new Map<string, number>();
    for (const id of await this.#ids()) {
      const arrival = this.#arrivals.get(id) ?? (await read(id))?.arrival;
      if (arrival !== undefined) arrivals.set(id, arrival);
    }
    this.#arrivals = arrivals;
    const entries: QueueEntry[] = [];
    for (const [id] of [...arrivals].sort(([, a], [, b]) => a - b).slice(0, limit)) {
      const entry = await read(id);
      if (entry) entries.push(entry);
    }
    return { entries, total: arrivals.size };
  }

  async retry(id: string): Promise<Intervention> {
    // Root would leave an entry that the server cannot read.
    const owner = (await unlessMissing(Deno.stat(this.directory)))?.uid;
    if (owner && Deno.uid() === 0) {
      throw new OperatorError(`${this.directory} belongs to user ${owner}; run this as that user`);
    }
    const lease = await this.#lease(id);
    if (typeof lease === "string") return lease;
    {
      await using held = lease;
      held.entry.due = 0;
      await held.save();
    }
    await this.#wake();
    return "done";
  }

  async drop(id: string): Promise<Intervention> {
    const file = await this.#lock(id);
    if (typeof file === "string") return file;
    using _closing = file;
    await this.#remove(id);
    return "done";
  }

  async #lock(id: string): Promise<Deno.FsFile | "busy" | "missing"> {
    using stack = new DisposableStack();
    const file = isQueueId(id) && stack.use(await unlessMissing(Deno.open(this.#path(id, "eml"))));
    if (!file) return "missing";
    if (!await file.tryLock(true)) return "busy";
    stack.move();
    return file;
  }

  async #lease(id: string): Promise<Lease | "busy" | "missing"> {
    const file = await this.#lock(id);
    if (typeof file === "string") return file;
    using stack = new DisposableStack();
    stack.use(file);
    const entry = await this.#read(id);
    if (!entry) return "missing";
    stack.move();
    let removed = false;
    return {
      entry,
      // A lock lasts as long as its holder.
      lost: new AbortController().signal,
      content: () => chunksOf(file, entry.size),
      save: () => this.#write(entry),
      remove: async () => {
        await this.#remove(id);
        removed = true;
      },
      [Symbol.asyncDispose]: () => {
        file.close();
        if (!removed) this.#note(entry);
        return Promise.resolve();
      },
    };
  }

  async #refresh(): Promise<void> {
    const wake = await unlessMissing(Deno.readTextFile(join(this.directory, WAKE_FILE))) ?? "";
    if (wake === this.#scanned.wake && performance.now() < this.#scanned.at + RESCAN_MS) return;
    for (const id of await this.#ids()) {
      try {
        const entry = await this.#read(id);
        if (entry) this.#note(entry);
        else await this.#sweep(id);
      } catch (error) {
        this.#skip(id, error);
      }
    }
    this.#scanned = { at: performance.now(), wake };
  }

  /** Removes content that a crash left without an entry. It was never acknowledged. */
  async #sweep(id: string): Promise<void> {
    const file = await this.#lock(id);
    if (typeof file === "string") return;
    using _closing = file;
    const age = Date.now() - ((await file.stat()).mtime?.getTime() ?? 0);
    if (age > ORPHAN_AGE_MS && !await found(Deno.stat(this.#path(id, "json")))) {
      await this.#unlink(id);
    }
  }

  #note(entry: QueueEntry): void {
    this.#waiting.set(entry.id, { due: entry.due, domains: pendingDomains(entry) });
  }

  #skip(id: string, error: unknown): undefined {
    this.log.error("a queued message cannot be read, and is left alone", {
      id,
      error: messageOf(error),
    });
  }

  async #ids(): Promise<string[]> {
    const files = await unlessMissing(Array.fromAsync(Deno.readDir(this.directory))) ?? [];
    return files.flatMap(({ name }) => name.endsWith(".eml") ? [name.slice(0, -4)] : []).filter(
      isQueueId,
    );
  }

  async #read(id: string): Promise<QueueEntry | undefined> {
    const text = await unlessMissing(Deno.readTextFile(this.#path(id, "json")));
    if (text === undefined) return undefined;
    const { version, ...entry } = JSON.parse(text);
    if (version !== VERSION) throw new Error(`its format is version ${version}, not ${VERSION}`);
    const sound = entry.id === id && Array.isArray(entry.recipients) &&
      [entry.due, entry.arrival, entry.size, entry.attempts].every(Number.isFinite);
    if (!sound) throw new Error("its entry is damaged");
    return entry;
  }

  async #write(entry: QueueEntry): Promise<void> {
    const path = this.#path(entry.id, "json");
    await replaceFile(path, [encodeUtf8(JSON.stringify({ version: VERSION, ...entry }))]);
  }

  async #wake(): Promise<void> {
    const path = join(this.directory, WAKE_FILE);
    await Deno.writeTextFile(path, crypto.randomUUID(), { mode: FILE_MODE });
  }

  async #remove(id: string): Promise<void> {
    await this.#unlink(id);
    await syncPath(this.directory);
  }

  async #unlink(id: string): Promise<void> {
    for (const ending of ["json", "json.new", "eml"]) {
      await unlessMissing(Deno.remove(this.#path(id, ending)));
    }
  }

  #path(id: string, ending: string): string {
    return join(this.directory, `${id}.${ending}`);
  }
}

async function* chunksOf(file: Deno.FsFile, size: number): AsyncIterable<Uint8Array> {
  await file.seek(0, Deno.SeekMode.Start);
  for (let left = size; left > 0;) {
    const chunk = new Uint8Array(Math.min(left, READ_BYTES));
    const count = await file.read(chunk);
    if (count === null) throw new Error("the queued message has been cut short");
    left -= count;
    yield chunk.subarray(0, count);
  }
}
