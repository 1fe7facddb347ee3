import type { Clock } from "../../clock.ts";
import { MAX_UID } from "./adoption.ts";
import { readLines, writeLines } from "./line_file.ts";
import { KeyedQueues } from "./tasks.ts";

const FILE_NAME = "gumdrop-uidvalidity";
const MAX_FORMER_NAMES = 1000;

interface History {
  /** The highest UIDVALIDITY given out or given up. */
  last: number;
  /** The highest among the entries dropped from `former`. */
  forgotten: number;
  /** The last UIDVALIDITY of each name that was deleted or renamed, oldest first. */
  readonly former: Map<string, number>;
}

/** Sees to it that a folder name's UIDVALIDITY only rises (RFC 9051 §2.3.1.1). */
export class UidValidities {
  readonly #turns = new KeyedQueues();

  constructor(private readonly clock: Clock) {}

  /** A value that no folder of the account has had. It is on disk before anybody sees it. */
  next(home: string, above = 0): Promise<number> {
    return this.#update(home, (history) => {
      const seconds = Math.floor(this.clock.now() / 1000);
      return history.last = Math.max(seconds - 1, history.last, above) % MAX_UID + 1;
    });
  }

  /** Notes the values of folders that are about to lose their names. */
  giveUp(home: string, folders: ReadonlyMap<string, number>): Promise<void> {
    return this.#update(home, (history) => {
      const { former } = history;
      for (const [name, value] of folders) {
        const highest = Math.max(value, former.get(name) ?? 0);
        former.delete(name);
        former.set(name, highest);
        history.last = Math.max(history.last, value);
      }
      for (const [name, value] of former) {
        if (former.size <= MAX_FORMER_NAMES) break;
        former.delete(name);
        history.forgotten = Math.max(history.forgotten, value);
      }
    });
  }

  /** Whether the value is above all that earlier folders of this name had. */
  async isFresh(home: string, name: string, value: number): Promise<boolean> {
    const { former, forgotten } = await readHistory(home);
    return value > (former.get(name) ?? forgotten);
  }

  #update<T>(home: string, change: (history: History) => T): Promise<T> {
    return this.#turns.run(home, async () => {
      const history = await readHistory(home);
      const result = change(history);
      const former = [...history.former].map(([name, value]) => `${value} ${name}`);
      await writeLines(home, FILE_NAME, [history.last, history.forgotten, ...former]);
      return result;
    });
  }
}

async function readHistory(home: string): Promise<History> {
  const [last, forgotten, ...lines] = await readLines(home, FILE_NAME) ?? [];
  const former = new Map<string, number>();
  for (const line of lines) former.set(line.slice(line.indexOf(" ") + 1), parseInt(line) || 0);
  return { last: Number(last) || 0, forgotten: Number(forgotten) || 0, former };
}
