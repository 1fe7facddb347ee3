/** RFC 3501 §9, date-time, in UTC. */
export function formatDateTime(milliseconds: number): string {
  // Always of the form "Thu, 01 Jan 2026 09:30:00 GMT" (ECMA-262, toUTCString).
  const [, day, month, year, time] = new Date(milliseconds).toUTCString().split(" ");
  return `"${day}-${month}-${year} ${time} +0000"`;
}
