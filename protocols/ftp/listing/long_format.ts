import type { FileInfo } from "../../../lib/files/file_system.ts";
import type { Rights } from "./facts.ts";

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const HALF_A_YEAR_MS = 182 * 86_400_000;
/** A file that was just written may be a little ahead of the clock. */
const CLOCK_SLACK_MS = 60_000;

/**
 * RFC 959 leaves the lines of LIST open, and clients parse those of `ls -l`. The mode shows the
 * user's rights; the host's own modes and owners stay private.
 */
export function longLine(name: string, info: FileInfo, rights: Rights, now: number): string {
  const write = rights.write ? "w" : "-";
  const [mode, size] = info.kind === "file"
    ? [`-r${write}-r--r--`, info.size]
    : [`dr${write}xr-xr-x`, 0];
  return `${mode} 1 ftp ftp ${String(size).padStart(12)} ${shortDate(info.modified, now)} ${name}`;
}

/** In UTC. Clients take a date without a year to be in the recent past. */
function shortDate(time: Date, now: number): string {
  const age = now - time.getTime();
  if (Number.isNaN(age)) return shortDate(new Date(0), now);
  const isRecent = age > -CLOCK_SLACK_MS && age < HALF_A_YEAR_MS;
  const last = isRecent ? time.toISOString().slice(11, 16) : String(time.getUTCFullYear());
  return `${MONTHS[time.getUTCMonth()]} ${String(time.getUTCDate()).padStart(2, "0")} ${
    last.padStart(5)
  }`;
}
