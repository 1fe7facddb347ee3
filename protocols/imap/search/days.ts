import { syntaxError } from "../replies.ts";
import type { CommandReader } from "../syntax/command_reader.ts";

const MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const DAY_MS = 86_400_000;
const SEARCH_DATE = /("?)\d{1,2}-[a-z]{3}-\d{4}\1/iy;
/** RFC 5322 §3.3 and §4.3, and the dashes and full month names that some senders write. */
const HEADER_DATE = /\b(\d{1,2})[\s-]*([a-z]{3})[a-z]{0,6}[\s-]*(\d{2,4})\b/i;

/** Days since the Unix epoch, in UTC: the zone in which INTERNALDATE is shown. */
export function dayOf(milliseconds: number): number {
  return Math.floor(milliseconds / DAY_MS);
}

/** RFC 9051 §9, date. */
export function readDay(args: CommandReader): number {
  const [day, month, year] = args.accept(SEARCH_DATE)?.replaceAll('"', "").split("-") ?? [];
  const found = calendarDay(Number(year), month ?? "", Number(day));
  if (found === undefined) throw syntaxError("a date such as 1-Feb-2026");
  return found;
}

/** The day that a Date field names, whatever its time and zone (RFC 9051 §6.4.4). */
export function sentDay(field: string): number | undefined {
  const [, day, month = "", digits = ""] = HEADER_DATE.exec(field.slice(0, 200)) ?? [];
  const year = Number(digits);
  const century = digits.length === 4 ? 0 : year < 50 ? 2000 : 1900;
  return calendarDay(century + year, month, Number(day));
}

function calendarDay(year: number, monthName: string, day: number): number | undefined {
  const month = MONTHS.indexOf(monthName.toLowerCase());
  const date = new Date(0);
  date.setUTCFullYear(year, month, day);
  return date.getUTCMonth() === month ? dayOf(date.getTime()) : undefined;
}
