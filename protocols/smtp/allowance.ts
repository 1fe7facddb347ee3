import { Hangup } from "../../lib/net/wire.ts";

/** Well above one round of failed logins: some clients try every mechanism in turn. */
const MAX_ERRORS = 20;
/** A mailing list may hold many stale addresses; trying more than this is a search for names. */
const MAX_REFUSALS = 100;
const MAX_IDLE_COMMANDS = 120;
/** A pipelining client sends its whole list before it can learn of the recipient limit. */
const MAX_EXCESS_RECIPIENTS = 1000;
const MAX_SMALL_CHUNKS = 1000;

/** What a client can use up. */
export type Expense = "errors" | "refusals" | "idle commands" | "recipients" | "small chunks";

/** How much a client may do without getting a message accepted. */
export class Allowance {
  readonly #limits: Readonly<Record<Expense, number>>;
  readonly #spent = new Map<Expense, number>();

  constructor(maxRecipients: number) {
    this.#limits = {
      "errors": MAX_ERRORS,
      "refusals": MAX_REFUSALS,
      "idle commands": MAX_IDLE_COMMANDS,
      "recipients": maxRecipients + MAX_EXCESS_RECIPIENTS,
      "small chunks": MAX_SMALL_CHUNKS,
    };
  }

  /** Counts one more, and ends the session if that is one too many. */
  spend(expense: Expense): void {
    const spent = (this.#spent.get(expense) ?? 0) + 1;
    if (spent > this.#limits[expense]) throw new Hangup("abuse", `too many ${expense}`);
    this.#spent.set(expense, spent);
  }

  renew(): void {
    this.#spent.clear();
  }
}
