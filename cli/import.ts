import { parseArgs } from "node:util";
import { type ConfiguredStore, configuredStore } from "../config/stores/open.ts";
import { describeIoError, messageOf, OperatorError } from "../lib/errors.ts";
import type { MboxFormat } from "../lib/mailbox/mbox.ts";
import { importMbox, type Tally } from "../lib/mailbox/mbox_import.ts";
import {
  findAccount,
  findAccounts,
  type MboxAccount,
  type MboxFile,
} from "../lib/mailbox/mbox_tree.ts";
import { type Account, type Folder, INBOX, type MailStore } from "../lib/mailbox/store.ts";
import { Logger } from "../lib/telemetry/logger.ts";
import { printable, stderrSink } from "../lib/telemetry/sinks.ts";
import { chooseConfig, CONFIG_SEARCH, UsageError } from "./usage.ts";

export const usage: string = `Usage: gumdrop import FILE [CONFIG] --user NAME [--folder NAME]
       gumdrop import DIRECTORY [CONFIG] [--user NAME]

Copies mail from mbox files into the configured store, with flags and dates. The files are only
read. A message that its folder has already is skipped, so it is safe to run again.
Stop the server first, and run this as the account that the server runs as.

DIRECTORY is the Java server's base-directory, with USER/FOLDER.mbox in it; or, with --user, one
user's directory.

  --user NAME       Whose mail it is: a user of the realm
  --folder NAME     Where FILE goes (default: INBOX). Made if missing
  --format FORMAT   mboxrd (default for a file) or mboxo (default for a directory)
  --extension EXT   How the mbox files in DIRECTORY end (default: .mbox; "" for all files)
  --store ID        The mailbox-factory, if there are several
${CONFIG_SEARCH}`;

const TEXT = { type: "string" } as const;
const OPTIONS = { user: TEXT, folder: TEXT, format: TEXT, extension: TEXT, store: TEXT };
type Options = Partial<Record<keyof typeof OPTIONS, string>>;

export async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  const [source, ...rest] = positionals;
  if (source === undefined) throw new UsageError("name an mbox file or a directory");
  const { accounts, isDirectory } = await survey(source, values).catch((cause) => {
    if (cause instanceof OperatorError) throw cause;
    throw new OperatorError(`cannot read ${source}: ${describeIoError(cause)}`, { cause });
  });
  const { format = isDirectory ? "mboxo" : "mboxrd" } = values;
  if (format !== "mboxo" && format !== "mboxrd") {
    throw new UsageError("--format is mboxo or mboxrd");
  }

  const log = new Logger(stderrSink(), "warn");
  await using configured = await configuredStore(chooseConfig(rest), values.store, log);
  const owner = values.user === undefined
    ? undefined
    : await canonicalUser(configured, values.user);
  const store = await openStore(configured);
  let failures = 0;
  // One bad file must not hold up everybody else's mail.
  const attempt = (what: string, work: Promise<void>): Promise<void> =>
    work.catch((error) => {
      failures++;
      console.error(printable(`error: ${what}: ${describeIoError(error)}`));
    });
  for (const { user: named, files, subscriptions } of accounts) {
    const user = owner ?? named;
    for (const file of files) await attempt(file.path, importFile(store, user, file, format));
    for (const name of subscriptions) {
      await attempt(
        `subscribing ${user} to ${name}`,
        store.account(user).setSubscribed(name, true),
      );
    }
  }
  if (failures === 0) return 0;
  throw new OperatorError("the import is incomplete; mend what is named above, and run it again");
}

async function survey(
  path: string,
  { user, folder, extension = ".mbox" }: Options,
): Promise<{ accounts: MboxAccount[]; isDirectory: boolean }> {
  const { isDirectory } = await Deno.stat(path);
  if (!isDirectory) {
    if (user === undefined) throw new UsageError("say whose mail it is, with --user");
    const files = [{ path, folder: folder ?? INBOX }];
    return { accounts: [{ user, files, subscriptions: folder ? [folder] : [] }], isDirectory };
  }
  if (folder !== undefined) throw new UsageError("--folder goes with a file, not a directory");
  const ending = extension.replace(/^(?=[^.])/, ".");
  if (user === undefined && (await Array.fromAsync(Deno.readDir(path))).some(isInbox(ending))) {
    throw new UsageError(`${path} holds one user's mail; say whose, with --user`);
  }
  const accounts = user === undefined
    ? await findAccounts(path, ending)
    : [await findAccount(path, user, ending)];
  if (accounts.some(({ files }) => files.length > 0)) return { accounts, isDirectory };
  throw new OperatorError(`found no ${user ? "" : "USER/"}FOLDER${ending} in ${path}`);
}

function isInbox(extension: string): (entry: Deno.DirEntry) => boolean {
  return ({ name, isFile }) => isFile && name.toUpperCase() === INBOX + extension.toUpperCase();
}

/** Mail under any other spelling than the realm's would be out of its owner's reach. */
async function canonicalUser(configured: ConfiguredStore, user: string): Promise<string> {
  const verdict = await (await configured.realm())?.userExists?.(user);
  if (verdict?.kind === "accepted") return verdict.principal.name;
  if (verdict?.kind === "rejected") {
    throw new OperatorError(
      `the realm has no user "${user}"; check the name, or add the user first`,
    );
  }
  console.error(printable(`warning: could not ask a realm whether "${user}" is a user`));
  return user;
}

async function openStore(configured: ConfiguredStore): Promise<MailStore> {
  try {
    return await configured.open();
  } catch (cause) {
    if (!messageOf(cause).includes("another Gumdrop")) throw cause;
    throw new OperatorError(`${messageOf(cause)}; stop the server, import, and start it again`, {
      cause,
    });
  }
}

async function importFile(
  store: MailStore,
  user: string,
  { path, folder: name }: MboxFile,
  format: MboxFormat,
): Promise<void> {
  using file = await Deno.open(path);
  await using folder = await openOrCreate(store.account(user), name);
  const label = printable(`${user} ${name}`);
  using meter = new Meter(label, (await file.stat()).size);
  const chunks = meter.counting(file);
  const tally = await importMbox({
    chunks,
    format,
    store,
    folder,
    progress: (now) => meter.show(now),
  });
  meter.clear();
  console.log(`${label}: ${describe(tally)}`);
}

async function openOrCreate(account: Account, name: string): Promise<Folder> {
  const existing = await account.open(name);
  if (existing) return existing;
  await account.create(name);
  const folder = await account.open(name);
  if (!folder) throw new OperatorError(`the store cannot hold a folder named "${name}"`);
  return folder;
}

function describe({ imported, skipped }: Tally): string {
  return `${imported} imported${skipped > 0 ? `, ${skipped} there already` : ""}`;
}

/** Progress on standard error: one line that changes on a terminal, else a line now and then. */
class Meter implements Disposable {
  readonly #isTerminal = Deno.stderr.isTerminal();
  #shownAt = performance.now();
  #read = 0;

  /** @param size Zero for a pipe. */
  constructor(private readonly label: string, private readonly size: number) {}

  async *counting(file: Deno.FsFile): AsyncGenerator<Uint8Array> {
    const buffer = new Uint8Array(256 * 1024);
    for (let length; (length = await file.read(buffer)) !== null;) {
      this.#read += length;
      yield buffer.subarray(0, length);
    }
  }

  show(tally: Tally): void {
    if (performance.now() - this.#shownAt < (this.#isTerminal ? 200 : 5000)) return;
    this.#shownAt = performance.now();
    const share = this.size > 0 ? `${Math.floor(100 * this.#read / this.size)}%, ` : "";
    this.clear();
    this.#write(`${this.label}: ${share}${describe(tally)}${this.#isTerminal ? "" : "\n"}`);
  }

  clear(): void {
    if (this.#isTerminal) this.#write("\r\x1b[K");
  }

  [Symbol.dispose](): void {
    this.clear();
  }

  #write(text: string): void {
    Deno.stderr.writeSync(new TextEncoder().encode(text));
  }
}
