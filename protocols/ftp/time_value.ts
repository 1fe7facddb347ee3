/** `YYYYMMDDHHMMSS` in UTC (RFC 3659 §2.3). */
export function formatTimeValue(time: Date): string {
  return time.toISOString().replace(/\D/g, "").slice(0, 14);
}

/** Undefined unless the text is a time that exists. */
export function parseTimeValue(text: string): Date | undefined {
  const match = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\.\d+)?$/.exec(text);
  if (!match) return undefined;
  const [, year, month, day, hour, minute, second, fraction = ""] = match;
  const time = new Date(`${year}-${month}-${day}T${hour}:${minute}:${second}${fraction}Z`);
  // `Date` would read 30 February as a day in March.
  return !isNaN(time.getTime()) && text.startsWith(formatTimeValue(time)) ? time : undefined;
}
