import { join } from "node:path";
import { type Clock, systemClock } from "../clock.ts";
import { FILE_MODE, makeDirectory } from "../disk.ts";
import { describeIoError, OperatorError } from "../errors.ts";
import type { FileSystem } from "../files/file_system.ts";
import { RootedFileSystem } from "../files/rooted.ts";
import type { Realm } from "../realm/realm.ts";
import { ChargedFiles } from "./charged_files.ts";
import { FileAccount } from "./file_account.ts";
import { readJavaFiles } from "./java_files.ts";
import { Ledger } from "./ledger.ts";
import type {
  Amount,
  FilesOptions,
  Holder,
  Limits,
  Quota,
  QuotaManager,
  Reservation,
  Usage,
} from "./manager.ts";
import { Reservations } from "./reservations.ts";
import { UserLimits } from "./user_limits.ts";

/** Limits are in bytes. */
export interface RoleBasedOptions {
  readonly storageDir: string;
  readonly defaultQuota?: number;
  readonly roleQuota?: ReadonlyMap<string, number>;
  readonly userQuota?: ReadonlyMap<string, number>;
  /** Asked for the roles of a holder that comes without any. */
  readonly realm?: Realm;
  readonly clock?: Clock;
}

export class RoleBasedQuotaManager implements QuotaManager, AsyncDisposable {
  readonly #accounts = new Map<string, FileAccount>();
  readonly #reservations = new Reservations();

  private constructor(
    private readonly options: RoleBasedOptions,
    private readonly ledger: Ledger,
    private readonly userLimits: UserLimits,
    private readonly carried: ReadonlyMap<string, number>,
    private readonly lock: Disposable,
  ) {}

  /** Rejects with an `OperatorError` if the state is unusable, or another server has it. */
  static async open(options: RoleBasedOptions): Promise<RoleBasedQuotaManager> {
    const { storageDir } = options;
    using cleanup = new DisposableStack();
    try {
      await makeDirectory(storageDir);
      const lock = cleanup.use(
        await Deno.open(join(storageDir, "lock"), { write: true, create: true, mode: FILE_MODE }),
      );
      if (!await lock.tryLock(true)) {
        throw new OperatorError(`another quota manager is using ${storageDir}`);
      }
      const java = await readJavaFiles(storageDir);
      const limits = await UserLimits.open(join(storageDir, "limits.json"), java.limits);
      const ledger = await Ledger.open(join(storageDir, "ledger.jsonl"));
      const real = { ...options, storageDir: await Deno.realPath(storageDir) };
      return new RoleBasedQuotaManager(real, ledger, limits, java.usage, cleanup.move());
    } catch (cause) {
      if (cause instanceof OperatorError) throw cause;
      throw new OperatorError(`cannot use ${storageDir}: ${describeIoError(cause)}`, { cause });
    }
  }

  async limitsOf(holder: Holder): Promise<Limits> {
    const { userQuota, roleQuota, defaultQuota = Infinity } = this.options;
    const { bytes = userQuota?.get(holder.name), messages = Infinity } = this.userLimits.of(
      holder.name,
    );
    if (bytes !== undefined) return { bytes, messages, source: "user" };
    let best: Limits | undefined;
    for (const role of roleQuota?.size ? holder.roles ?? await this.#rolesOf(holder.name) : []) {
      const bytes = roleQuota?.get(role) ?? -1;
      if (bytes > (best?.bytes ?? -1)) best = { bytes, messages, source: "role", role };
    }
    return best ?? { bytes: defaultQuota, messages, source: "default" };
  }

  async quotaOf(holder: Holder, usage?: Usage): Promise<Quota> {
    const limits = await this.limitsOf(holder);
    if (usage) return { limits, used: usage(), reserved: this.#reservations.heldBy(holder.name) };
    const account = this.#accountOf(holder.name);
    await account.recount();
    await account.ready();
    return {
      limits,
      used: { bytes: account.used, messages: 0 },
      reserved: { bytes: account.reserved, messages: 0 },
    };
  }

  setLimits(user: string, limits: Partial<Amount> | undefined): Promise<void> {
    return this.userLimits.set(user, limits ?? {});
  }

  async reserve(holder: Holder, usage: Usage): Promise<Reservation> {
    return this.#reservations.open(holder.name, await this.limitsOf(holder), usage);
  }

  files(files: FileSystem, holder: Holder, { home = false }: FilesOptions = {}): FileSystem {
    if (!(files instanceof RootedFileSystem)) throw new TypeError("Quotas need a rooted tree");
    const { storageDir } = this.options;
    if (files.exposes(storageDir)) {
      throw new OperatorError(`move storage-dir ${storageDir} out of the served ${files.root}`);
    }
    const account = this.#accountOf(holder.name);
    if (home) account.countHome(files.root);
    return new ChargedFiles(files, account, async () => (await this.limitsOf(holder)).bytes);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.ledger.close();
    this.lock[Symbol.dispose]();
  }

  #accountOf(user: string): FileAccount {
    const { clock = systemClock } = this.options;
    const account = this.#accounts.get(user) ??
      new FileAccount(user, this.ledger, this.carried.get(user) ?? 0, clock);
    this.#accounts.set(user, account);
    return account;
  }

  async #rolesOf(user: string): Promise<Iterable<string>> {
    const verdict = await this.options.realm?.userExists?.(user);
    // The default could be far more or far less than the user is due.
    if (verdict?.kind === "unavailable") throw new Error(`Cannot look up roles: ${verdict.reason}`);
    return verdict?.kind === "accepted" ? verdict.principal.roles : [];
  }
}
