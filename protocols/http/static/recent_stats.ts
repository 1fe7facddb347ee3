import type { Clock } from "../../../lib/clock.ts";
import { changeCount } from "../../../lib/files/changes.ts";
import type { FileInfo, FileSystem } from "../../../lib/files/file_system.ts";

const TRUST_MS = 1000;
const MAX_PATHS = 1024;

/**
 * Remembers for up to a second what `stat` has found, since resolving a path takes two hops to
 * another thread. A new file is seen at once, and so is any change that this process makes.
 */
export class RecentStats implements Pick<FileSystem, "stat"> {
  readonly #found = new Map<string, Promise<FileInfo>>();
  #since = -Infinity;
  #changes = changeCount();

  constructor(private readonly files: Pick<FileSystem, "stat">, private readonly clock: Clock) {}

  stat(path: string): Promise<FileInfo> {
    const now = this.clock.now();
    // The clock may have been set back.
    const isOld = now >= this.#since + TRUST_MS || now < this.#since;
    if (isOld || this.#changes !== changeCount()) {
      this.#found.clear();
      this.#since = now;
      this.#changes = changeCount();
    }
    return this.#found.get(path) ?? this.#ask(path);
  }

  #ask(path: string): Promise<FileInfo> {
    const info = this.files.stat(path);
    if (this.#found.size < MAX_PATHS) {
      this.#found.set(path, info);
      info.catch(() => this.#found.delete(path));
    }
    return info;
  }
}
