import { messageOf } from "../../errors.ts";
import { unlessGone } from "../rules.ts";
import type { Derivation } from "../store.ts";
import { inParallel } from "../tasks.ts";
import { readBody } from "./bodies.ts";
import type { Entry } from "./catalog.ts";
import type { StoreContext } from "./folder_index.ts";

/** Messages for each look-up and write, so that an interrupted first listing keeps its work. */
const BATCH_MESSAGES = 256;

/** The texts by body. All nodes, recipients and copies share what any of them worked out. */
export async function deriveTexts(
  { tables, log }: StoreContext,
  derivation: Derivation,
  entries: readonly Entry[],
): Promise<Map<string, string>> {
  const texts = new Map<string, string>();
  const distinct = [...new Map(entries.map((entry) => [entry.body, entry])).values()];
  for (let start = 0; start < distinct.length; start += BATCH_MESSAGES) {
    const batch = distinct.slice(start, start + BATCH_MESSAGES);
    const stored = await tables.query<{ body: string; value: string }>(
      "SELECT body, value FROM gumdrop_derived WHERE body = ANY ($1) AND name = $2",
      [batch.map(({ body }) => body), derivation.name],
    );
    for (const { body, value } of stored) texts.set(body, JSON.parse(value));
    const fresh: string[] = [];
    await inParallel(batch.filter(({ body }) => !texts.has(body)), async (entry) => {
      const text = await unlessGone(() => derivation.derive(readBody(tables, entry)));
      if (text === undefined) return;
      texts.set(entry.body, text);
      fresh.push(entry.body);
    });
    if (fresh.length === 0) continue;
    await tables.query(
      `INSERT INTO gumdrop_derived SELECT body, $1, value
       FROM unnest($2::uuid[], $3::text[]) AS fresh (body, value) ORDER BY body
       ON CONFLICT DO NOTHING`,
      [derivation.name, fresh, fresh.map((body) => JSON.stringify(texts.get(body)))],
    ).catch((error) => log.warn("Could not keep derived text", { reason: messageOf(error) }));
  }
  return texts;
}
