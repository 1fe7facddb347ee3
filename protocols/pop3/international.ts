import { Pop3Error } from "./reply.ts";
import type { Session } from "./session.ts";
import { splitWords } from "./syntax.ts";

const LANGUAGES: ReadonlyMap<string, string> = new Map([
  ["en", "English"],
  ["i-default", "Default language"],
]);

/**
 * UTF8 (RFC 6856 §2.1). A deliberate deviation: messages go out unchanged without it too. Most
 * clients never send it, yet show such mail well, and a refusal would stop them at that message.
 */
export function utf8(session: Session): void {
  session.ok("UTF-8 mode is on");
}

/** LANG (RFC 6856 §3.3). */
export async function lang(session: Session, argument: string): Promise<void> {
  const [range] = splitWords(argument.toLowerCase());
  if (range === undefined) {
    const lines = [...LANGUAGES].map(([tag, name]) => `${tag} ${name}`);
    return await session.okWithLines("Languages follow", lines);
  }
  // RFC 4647 §3.4: `en-GB` falls back to `en`.
  const tag = LANGUAGES.keys().find((tag) => range === "*" || `${range}-`.startsWith(`${tag}-`));
  if (tag === undefined) throw new Pop3Error("That language is not available");
  session.ok(`${tag} Replies are in English`);
}
