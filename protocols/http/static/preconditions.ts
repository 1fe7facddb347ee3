import type { FileInfo } from "../../../lib/files/file_system.ts";
import type { RequestView } from "../request.ts";

type Validators = Pick<FileInfo, "version" | "modified">;

/** RFC 9110 §5.6.7: the preferred form, then the two obsolete ones. */
const DATE_FORMS = [
  /^\w{3}, (?<day>\d\d) (?<month>\w{3}) (?<year>\d{4}) (?<time>\d\d:\d\d:\d\d) GMT$/,
  /^\w{6,9}, (?<day>\d\d)-(?<month>\w{3})-(?<year>\d\d) (?<time>\d\d:\d\d:\d\d) GMT$/,
  /^\w{3} (?<month>\w{3}) (?<day>[ \d]\d) (?<time>\d\d:\d\d:\d\d) (?<year>\d{4})$/,
];

/** A strong entity tag, with its quotes. */
export function entityTag({ version }: Pick<FileInfo, "version">): string {
  return `"${version}"`;
}

/** RFC 9110 §8.8.2.1: never in the future. */
export function lastModified({ modified }: Pick<FileInfo, "modified">): string {
  return new Date(Math.min(modified.getTime(), Date.now())).toUTCString();
}

/**
 * The status that the request's conditions call for, or undefined if the method is to be performed
 * (RFC 9110 §13.2.2). `current` is undefined where nothing exists yet.
 */
export function checkPreconditions(
  { method, headers }: RequestView,
  current: Validators | undefined,
): 304 | 412 | undefined {
  const reads = method === "GET" || method === "HEAD";
  const ifMatch = headers.get("if-match");
  if (ifMatch !== null) {
    if (!listsTag(ifMatch, current, "strong")) return 412;
  } else if (changedSince(headers.get("if-unmodified-since"), current)) {
    return 412;
  }
  const ifNoneMatch = headers.get("if-none-match");
  if (ifNoneMatch !== null) {
    if (listsTag(ifNoneMatch, current, "weak")) return reads ? 304 : 412;
  } else if (reads && changedSince(headers.get("if-modified-since"), current) === false) {
    return 304;
  }
  return undefined;
}

/** RFC 9110 §13.1.5: whether the part that the client holds is of the present content. */
export function rangeApplies({ headers }: RequestView, current: Validators): boolean {
  const validator = headers.get("if-range");
  if (validator === null || validator === entityTag(current)) return true;
  // RFC 9110 §8.8.2.2: within its second, a date may yet stand for other content.
  return validator === lastModified(current) && Date.now() - current.modified.getTime() >= 1000;
}

/** RFC 9110 §8.8.3.2. */
function listsTag(
  list: string,
  current: Validators | undefined,
  comparison: "strong" | "weak",
): boolean {
  if (!current) return false;
  if (list === "*") return true;
  return list.matchAll(/(W\/)?("[^"]*")/g)
    .some(([, weak, tag]) => tag === entityTag(current) && (!weak || comparison === "weak"));
}

/** Undefined where there is nothing to compare, so that the condition is ignored. */
function changedSince(date: string | null, current: Validators | undefined): boolean | undefined {
  const time = date === null ? NaN : parseHttpDate(date);
  if (!current || Number.isNaN(time)) return undefined;
  return current.modified.getTime() >= time + 1000;
}

function parseHttpDate(text: string): number {
  const parts = DATE_FORMS.map((form) => form.exec(text)?.groups).find(Boolean);
  if (!parts) return NaN;
  let year = Number(parts.year);
  if (parts.year!.length === 2) {
    const latest = new Date().getUTCFullYear() + 50;
    year = latest - (latest - year) % 100;
  }
  return Date.parse(`${parts.day} ${parts.month} ${year} ${parts.time} GMT`);
}
