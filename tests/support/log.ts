import { SecurityEvents } from "../../lib/telemetry/events.ts";
import { Logger, type LogRecord } from "../../lib/telemetry/logger.ts";

/** A logger and an event hub whose output the test can read. */
export function recordingLog() {
  const records: LogRecord[] = [];
  const log = new Logger((record) => records.push(record), "debug");
  return {
    log,
    records,
    events: new SecurityEvents(log),
    /** The fields of the security events so far, optionally of one type. */
    emitted: (type?: string) =>
      records.map(({ fields }) => fields).filter(({ event }) => type ? event === type : event),
  };
}

export function fakeClock(start = Date.UTC(2026, 0, 1)) {
  let now = start;
  return { now: () => now, advance: (ms: number) => void (now += ms) };
}
