import { setImmediate } from "node:timers/promises";
import { type Folder, StoreError } from "../../../lib/mailbox/store.ts";
import type { Numbered } from "../mailbox_view.ts";
import { no, ReplyError } from "../replies.ts";
import type { Evidence, Phrase } from "./criteria.ts";
import { FIELD_INDEX, parseIndexed, readHeader, searchFields } from "./fields.ts";
import { passages } from "./passages.ts";
import type { Query } from "./query.ts";

/** The messages whose evidence is in memory at one time. */
const BATCH_SIZE = 256;
/** How long a search runs before other connections get their turn. */
const TURN_MS = 5;

/** Runs a query: on flags, dates and sizes, then on the index, and only then on the files. */
export class Searcher {
  #turnEnds = performance.now() + TURN_MS;

  constructor(
    private readonly folder: Folder,
    private readonly query: Query,
    private readonly closing: AbortSignal,
  ) {}

  /** The matches in order. A message that another session has expunged matches nothing. */
  async run(): Promise<Numbered[]> {
    const { candidates } = this.query;
    const matches: Numbered[] = [];
    for (let start = 0; start < candidates.length; start += BATCH_SIZE) {
      matches.push(...await this.#filter(candidates.slice(start, start + BATCH_SIZE)));
    }
    return matches.filter(({ message }) => !message.expunged);
  }

  async #filter(batch: readonly Numbered[]): Promise<Numbered[]> {
    const { test, usesIndex } = this.query;
    const verdicts = new Map<Numbered, boolean | undefined>();
    for (const candidate of batch) {
      if (this.#turnIsOver) await this.#pause();
      verdicts.set(candidate, !candidate.message.expunged && test(candidate));
    }
    const open = batch.filter((candidate) => verdicts.get(candidate) === undefined);
    const entries = usesIndex && open.length > 0
      ? await this.folder.derived(FIELD_INDEX, open.map(({ message }) => message))
      : [];
    for (const [index, candidate] of open.entries()) {
      if (this.#turnIsOver) await this.#pause();
      const entry = entries[index];
      const evidence = { ...candidate, indexed: entry ? parseIndexed(entry) : undefined };
      verdicts.set(candidate, test(evidence) ?? await this.#examine(evidence));
    }
    return batch.filter((candidate) => verdicts.get(candidate));
  }

  async #examine(evidence: Evidence): Promise<boolean> {
    const { test, usesHeader, usesIndex } = this.query;
    try {
      if (usesHeader || usesIndex && !evidence.indexed) {
        evidence.header = searchFields(await readHeader(this.folder.read(evidence.message)));
      }
      return test(evidence) ?? await this.#scan(evidence);
    } catch (error) {
      if (error instanceof StoreError && error.problem === "gone") return false;
      throw error;
    }
  }

  /** Looks for all phrases in one pass, which ends as soon as the verdict is in. */
  async #scan(evidence: Evidence): Promise<boolean> {
    const { test, phrases } = this.query;
    const found = evidence.found = new Set<Phrase>();
    const options = {
      withHeaders: phrases.some(({ inHeaders }) => inHeaders !== undefined),
      overlap: Math.max(0, ...phrases.map(({ text }) => text.length - 1)),
    };
    for await (const { text, inHeader } of passages(this.folder, evidence.message, options)) {
      const before = found.size;
      for (const phrase of phrases) {
        if (this.#turnIsOver) await this.#pause();
        const wanted = inHeader ? phrase.inHeaders : phrase.text;
        if (wanted && !found.has(phrase) && text.includes(wanted)) found.add(phrase);
      }
      const verdict = found.size > before ? test(evidence) : undefined;
      if (verdict !== undefined) return verdict;
    }
    evidence.scanned = true;
    return test(evidence) === true;
  }

  get #turnIsOver(): boolean {
    return performance.now() > this.#turnEnds;
  }

  async #pause(): Promise<void> {
    await setImmediate();
    if (this.closing.aborted) throw new ReplyError(no("[UNAVAILABLE] The server is shutting down"));
    this.#turnEnds = performance.now() + TURN_MS;
  }
}
