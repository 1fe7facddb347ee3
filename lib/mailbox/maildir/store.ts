import { resolve } from "node:path";
import type { Clock } from "../../clock.ts";
import { describeIoError, messageOf, OperatorError } from "../../errors.ts";
import type { Logger } from "../../telemetry/logger.ts";
import {
  type Account,
  type Draft,
  type Folder,
  FOLDER_SEPARATOR,
  INBOX,
  type MailStore,
  StoreError,
} from "../store.ts";
import { Delivery } from "./delivery.ts";
import { FILE_MODE, found, isDiskFull, makeDirectory, unlessMissing } from "../../disk.ts";
import { listFiles, modifiedAt, throwStoreError } from "./disk.ts";
import { MaildirDraft } from "./draft.ts";
import { FolderIndex } from "./folder_index.ts";
import { canonicalFolderName, checkUserName, folderOfDirectory, UniqueNames } from "./names.ts";
import { OpenFolders } from "./open_folders.ts";
import { inParallel } from "./tasks.ts";

/** No user name starts with a dot, so these cannot be anybody's mail. */
const DRAFTS = ".gumdrop/tmp";
const LOCK = ".gumdrop/lock";
const PROBE = ".gumdrop-probe";
/** By Maildir convention, a file left this long in a folder's tmp/ has been abandoned. */
const ABANDONED_AFTER_MS = 36 * 3600_000;

export interface MaildirOptions {
  /** Holds one Maildir++ directory for each user. */
  readonly directory: string;
  readonly clock: Clock;
  readonly log: Logger;
}

/** Mail in Maildir++ directories. docs/storage.md describes the layout. */
export class MaildirStore implements MailStore {
  readonly #delivery = new Delivery();
  readonly #folders = new OpenFolders((path) => this.#loadIndex(path));
  readonly #names: UniqueNames;
  #lock: Deno.FsFile | undefined;

  private constructor(private readonly options: MaildirOptions, lock: Deno.FsFile) {
    this.#names = new UniqueNames(options.clock);
    this.#lock = lock;
  }

  /** Takes the directory, creating it if need be. Only one store can have it at a time. */
  static async open(options: MaildirOptions): Promise<MaildirStore> {
    const directory = resolve(options.directory);
    try {
      return new MaildirStore({ ...options, directory }, await claim(directory));
    } catch (cause) {
      const reason = describeIoError(cause);
      throw new OperatorError(`Cannot keep mail in ${directory}: ${reason}`, { cause });
    }
  }

  draft(): Promise<Draft> {
    const path = `${this.options.directory}/${DRAFTS}/${crypto.randomUUID()}`;
    return Promise.resolve(new MaildirDraft(path, this.#distribute.bind(this)));
  }

  account(user: string): Account {
    return {
      folders: () => this.#listFolders(user),
      open: (folder) => this.#openFolder(user, folder).catch(throwStoreError),
    };
  }

  async close(): Promise<void> {
    const lock = this.#lock;
    this.#lock = undefined;
    await this.#folders.close();
    lock?.close();
  }

  #home(user: string): string {
    if (!this.#lock) throw new Error("The mail store is closed");
    checkUserName(user);
    return `${this.options.directory}/${user}`;
  }

  async #listFolders(user: string): Promise<string[]> {
    const names: string[] = [];
    await inParallel([...await subfolders(this.#home(user))], async ([name, path]) => {
      if (await isMaildir(path)) names.push(name);
    });
    return [INBOX, ...names.sort()];
  }

  async #openFolder(user: string, folder: string): Promise<Folder | undefined> {
    const home = this.#home(user);
    const name = canonicalFolderName(folder);
    const path = name === INBOX ? home : (await subfolders(home)).get(name);
    if (path === undefined || (path !== home && !await isMaildir(path))) return undefined;
    try {
      return await this.#folders.open(path);
    } catch (error) {
      if (!(error instanceof StoreError && error.problem === "gone")) throw error;
      // Its directories went while its index was in memory.
      await this.#delivery.createFolder(path);
      return await this.#folders.open(path);
    }
  }

  async #loadIndex(path: string): Promise<FolderIndex> {
    const { clock, log } = this.options;
    await this.#delivery.createFolder(path);
    await removeFiles(`${path}/tmp`, Date.now() - ABANDONED_AFTER_MS).catch((error) => {
      log.warn("Could not clear abandoned files", { folder: path, reason: messageOf(error) });
    });
    return await FolderIndex.load(path, { clock, log, names: this.#names });
  }

  async #distribute(source: string, size: number, users: readonly string[]): Promise<void> {
    const inboxes = [...new Set(users)].map((user) => this.#home(user));
    await this.#delivery.distribute(source, `${this.#names.next()},S=${size},W=${size}`, inboxes);
    // The message is safe by now: to report a failure would have it sent twice.
    await inParallel(inboxes, (folder) =>
      this.#folders.refreshIfOpen(folder).catch((error) => {
        this.options.log.warn("Could not index new mail", { folder, reason: messageOf(error) });
      }));
  }
}

/** Locks the directory, for as long as the file stays open, and clears unfinished drafts. */
async function claim(directory: string): Promise<Deno.FsFile> {
  await makeDirectory(`${directory}/${DRAFTS}`);
  const options = { write: true, create: true, mode: FILE_MODE };
  const lock = await Deno.open(`${directory}/${LOCK}`, options);
  try {
    if (!await lock.tryLock(true)) throw new Error("another Gumdrop is using it");
    await removeFiles(`${directory}/${DRAFTS}`, Infinity);
    await probe(`${directory}/${PROBE}`);
    return lock;
  } catch (error) {
    lock.close();
    throw error;
  }
}

/** Fails unless a directory can be made. A full disk passes, so that users can delete mail. */
async function probe(path: string): Promise<void> {
  try {
    await Deno.mkdir(path, { recursive: true });
    await Deno.remove(path);
  } catch (error) {
    if (!isDiskFull(error)) throw error;
  }
}

async function removeFiles(directory: string, modifiedBefore: number): Promise<void> {
  await inParallel(await listFiles(directory), async (name) => {
    const path = `${directory}/${name}`;
    const time = await unlessMissing(modifiedAt(path));
    if (time !== undefined && time < modifiedBefore) await unlessMissing(Deno.remove(path));
  });
}

/** Other programs keep hidden directories beside the folders, such as `.notmuch`. */
function isMaildir(path: string): Promise<boolean> {
  return found(Deno.stat(`${path}/cur`));
}

/** The paths of the directories that are named like subfolders, by folder name. */
async function subfolders(home: string): Promise<Map<string, string>> {
  const entries = await unlessMissing(Array.fromAsync(Deno.readDir(home))) ?? [];
  const paths = new Map<string, string>();
  for (const entry of entries.sort((a, b) => a.name < b.name ? -1 : 1)) {
    const name = entry.isDirectory ? folderOfDirectory(entry.name) : undefined;
    if (name === undefined || name === INBOX) continue;
    // Two spellings of one name are two folders, so the second goes by its spelling on disk.
    const spelling = entry.name.slice(1).replaceAll(".", FOLDER_SEPARATOR);
    paths.set(paths.has(name) ? spelling : name, `${home}/${entry.name}`);
  }
  return paths;
}
