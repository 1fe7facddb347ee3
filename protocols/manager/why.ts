import type { EventRecord, Explanation, Finding, LockoutRecord, Subject } from "./api_types.ts";
import { causeOf } from "./causes.ts";
import type { EventHistory } from "./history.ts";
import { listLockouts, type LockoutSources } from "./lockouts.ts";
import { requireSubject } from "./subject.ts";
import { inWords } from "./time.ts";

const SHOWN = 20;
/** How many of a user's latest addresses are looked at for refusals that name nobody. */
const ADDRESSES_FOLLOWED = 5;

export interface WhySources extends LockoutSources {
  readonly history: EventHistory;
}

/** Answers "why was this login refused?" from the locks in force and the events remembered. */
export async function explain(sources: WhySources, subject: Subject): Promise<Explanation> {
  requireSubject(subject);
  const { history } = sources;
  const own = history.find(subject).events;
  // A refused connection names no user, and nor does a lock on a whole address.
  const addresses = subject.address === undefined
    ? [...new Set(own.map(({ address }) => address))].slice(0, ADDRESSES_FOLLOWED)
    : [subject.address];
  const nameless = subject.user === undefined
    ? []
    : addresses.flatMap((address) =>
      history.find({ address }).events.filter(({ user }) => user === undefined)
    );
  const events = [...own, ...nameless].sort((one, other) => other.id - one.id);
  const lists = await Promise.all(
    [...new Set([subject.address, ...addresses])].map((address) =>
      listLockouts(sources, { ...subject, address, limit: SHOWN })
    ),
  );
  const { now } = lists[0]!;
  const locks = new Map(lists.flatMap(({ lockouts }) => lockouts).map((lock) => [lock.id, lock]));
  const lockouts = [...locks.values()];
  return {
    now,
    ...judge(lockouts, events, Date.parse(now)),
    findings: findingsIn(events),
    lockouts,
    events: events.slice(0, SHOWN),
  };
}

function judge(
  [lock, ...otherLocks]: readonly LockoutRecord[],
  events: readonly EventRecord[],
  now: number,
): Pick<Explanation, "verdict" | "summary"> {
  if (lock) {
    const failure = events.find(({ type }) => type === "AUTH_FAILURE");
    const sentences = [
      `${lock.user || (lock.user === "" ? "Every login without a name" : "Every user")} is locked`,
      `out from ${lock.address ?? "every address"} after too many failed logins, and for the next`,
      `${inWords(Date.parse(lock.until) - now)} even the right password is refused.`,
      otherLocks.length > 0 && "There are other locks too.",
      failure && causeOf(failure).text,
    ];
    return { verdict: "locked", summary: sentences.filter(Boolean).join(" ") };
  }
  const [latest] = events;
  if (!latest) {
    return {
      verdict: "unseen",
      summary: "No such attempt is remembered. It may never have reached this server, or have " +
        "been turned away before it gave a name: ask about its address, and check the firewall.",
    };
  }
  const when = `${inWords(now - Date.parse(latest.time))} ago, from ${latest.address}`;
  if (latest.type === "AUTH_SUCCESS") {
    return {
      verdict: "accepted",
      summary: `The latest login worked: to ${latest.service}, ${when}.`,
    };
  }
  const { text, advice } = causeOf(latest);
  const next = latest.type === "AUTH_LOCKED" ? "That lock has ended, so try again." : advice;
  return { verdict: "refused", summary: `${text} That was ${when}. ${next}` };
}

function findingsIn(events: readonly EventRecord[]): Finding[] {
  const refusals = events.filter(({ type }) => type !== "AUTH_SUCCESS")
    .map((event) => ({ ...causeOf(event), last: event.time }));
  return [...Map.groupBy(refusals, ({ text }) => text).values()].slice(0, SHOWN)
    .map((alike) => ({ ...alike[0]!, count: alike.length }));
}
