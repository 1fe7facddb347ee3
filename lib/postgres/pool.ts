import { setMaxListeners } from "node:events";
import { withinLimit } from "../net/deadline.ts";
import { Link, type PostgresOptions } from "./link.ts";
import { PostgresError } from "./sql.ts";

/** A bounded set of connections, each lent to one caller at a time, in order of asking. */
export class Pool {
  readonly #closing = new AbortController();
  readonly #links = new Set<Link>();
  readonly #idle: Link[] = [];
  readonly #waiting = new Set<() => void>();
  #free: number;

  constructor(private readonly options: PostgresOptions, size: number) {
    this.#free = size;
    setMaxListeners(0, this.#closing.signal);
  }

  async lend<T>(work: (link: Link) => Promise<T>): Promise<T> {
    await this.#takePlace();
    let link: Link | undefined;
    try {
      link = this.#idleLink() ?? await this.#open();
      return await work(link);
    } finally {
      if (link?.isOpen) this.#idle.push(link);
      else if (link) this.#closeIdle();
      this.#leavePlace();
    }
  }

  async close(): Promise<void> {
    this.#closing.abort(new PostgresError("the database is closed"));
    await Promise.all([...this.#links].map((link) => link.close()));
  }

  async #takePlace(): Promise<void> {
    this.#closing.signal.throwIfAborted();
    if (this.#free > 0) return void this.#free--;
    const { promise, resolve } = Promise.withResolvers<void>();
    this.#waiting.add(resolve);
    try {
      await withinLimit(() => promise, this.options.timeoutMs, this.#closing.signal);
    } catch {
      // The place may have come at the last moment.
      if (!this.#waiting.delete(resolve)) this.#leavePlace();
      throw new PostgresError("PostgreSQL: no connection became free");
    }
  }

  #leavePlace(): void {
    const [next] = this.#waiting;
    if (!next) return void this.#free++;
    this.#waiting.delete(next);
    next();
  }

  /** When one link breaks: the others lead to the same server, and each could cost a timeout. */
  #closeIdle(): void {
    for (const link of this.#idle.splice(0)) link.close();
  }

  #idleLink(): Link | undefined {
    let link = this.#idle.pop();
    while (link && !link.isOpen) link = this.#idle.pop();
    return link;
  }

  async #open(): Promise<Link> {
    const link = await Link.open(this.options, this.#closing.signal);
    this.#links.add(link);
    link.ended.then(() => this.#links.delete(link));
    if (this.#closing.signal.aborted) link.destroy();
    return link;
  }
}
