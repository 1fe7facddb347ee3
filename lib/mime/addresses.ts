import { FieldScanner } from "./scanner.ts";

/** What is missing from a broken address is empty. */
export interface Address {
  readonly name: string;
  /** The obsolete source route, such as `@a,@b` (RFC 5322 §4.4). */
  readonly route: string;
  readonly local: string;
  readonly domain: string;
}

export interface Group {
  readonly name: string;
  readonly members: readonly Address[];
}

/** RFC 5322 §3.2.3, with dots and bytes over 127. */
const WORD = /[^()<>[\]:;@\\,"\0- ]+/y;
const DOMAIN = /\[[^\]]*\]?|[^()<>[\]:;@\\,"\0- ]+/y;
const ROUTE = /@[^:<>]*(?=:)/y;

/** RFC 5322 §3.4. After something broken, it carries on at the next comma. Stops at `limit`. */
export function parseAddresses(value: string, limit = Infinity): (Address | Group)[] {
  const scanner = new FieldScanner(value);
  const readList = <T>(stops: string, read: () => T | undefined): T[] => {
    const items: T[] = [];
    do {
      const item = read();
      if (item) items.push(item);
      scanner.skipTo(stops);
    } while (--limit > 0 && scanner.accept(","));
    return items;
  };
  return readList(",", () => {
    const words = readWords(scanner);
    if (!scanner.accept(":")) return readAddress(scanner, words);
    const members = readList(",;", () => readAddress(scanner, readWords(scanner)));
    return { name: words.join(" "), members };
  });
}

function readWords(scanner: FieldScanner): string[] {
  const words: string[] = [];
  while (true) {
    const word = scanner.quoted() ?? (scanner.match(WORD) || undefined);
    if (word === undefined) return words;
    words.push(word);
  }
}

/** `words` are a display name or a local part: only what follows them tells which. */
function readAddress(scanner: FieldScanner, words: string[]): Address | undefined {
  if (scanner.accept("<")) return readAngleAddress(scanner, words.join(" "));
  if (!scanner.accept("@")) {
    if (words.length > 1) return { name: words.join(" "), route: "", local: "", domain: "" };
    return words[0] ? { name: "", route: "", local: words[0], domain: "" } : undefined;
  }
  scanner.comment = undefined;
  const [local, domain] = [words.join(""), scanner.match(DOMAIN)];
  // Senders use an address as a display name, and leave out the quotes.
  if (scanner.accept("<")) return readAngleAddress(scanner, `${local}@${domain}`);
  return { name: scanner.comment ?? "", route: "", local, domain };
}

function readAngleAddress(scanner: FieldScanner, name: string): Address {
  const route = scanner.match(ROUTE).replace(/[ \t]/g, "");
  if (route) scanner.accept(":");
  const local = readWords(scanner).join("");
  const domain = scanner.accept("@") ? scanner.match(DOMAIN) : "";
  return { name, route, local, domain };
}
