import { type Message, StoreError } from "../../../lib/mailbox/store.ts";
import { type FetchPlan, flagsItem, planFetch } from "../fetch_plan.ts";
import type { MailboxView, Numbered } from "../mailbox_view.ts";
import { sendContent } from "../message_content.ts";
import { ok, type Reply, SOME_EXPUNGED } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";
import { type FetchAttribute, readFetchAttributes } from "../syntax/fetch_attributes.ts";
import { readSequenceSet, type SequenceSet } from "../syntax/sequence_set.ts";

/** \Seen is set for this many at once: few trips to the disk, and few marked but never sent. */
const SEEN_BATCH = 32;

/** RFC 3501 §6.4.5. Messages that others have expunged are left out: RFC 2180 §4.1.2. */
export async function fetch(session: Session, args: CommandReader): Promise<Reply> {
  const [set, attributes] = await readArguments(args);
  const plan = planFetch(attributes);
  const targets = session.view.find(set, "sequence");
  return await send(session, targets, plan) === targets.length ? ok("Fetched") : SOME_EXPUNGED;
}

/** RFC 3501 §6.4.8: each response has the UID, and a UID that does not exist is no error. */
export async function uidFetch(session: Session, args: CommandReader): Promise<Reply> {
  const [set, attributes] = await readArguments(args);
  const plan = planFetch([{ name: "UID" }, ...attributes]);
  // The client may have learnt of a new UID on another connection.
  await session.sendAll(session.view.updates({ expunges: true }));
  await send(session, session.view.find(set, "uid"), plan);
  return ok("Fetched");
}

async function readArguments(args: CommandReader): Promise<[SequenceSet, FetchAttribute[]]> {
  args.space();
  const set = readSequenceSet(args);
  args.space();
  const attributes = await readFetchAttributes(args);
  args.end();
  return [set, attributes];
}

/** Returns for how many of the messages a response was sent. */
async function send(session: Session, targets: Numbered[], plan: FetchPlan): Promise<number> {
  const present = targets.filter(({ message }) => !message.expunged);
  await session.sendAll(session.view.flagDefinitions());
  if (plan.content.length === 0) {
    await session.sendAll(indexResponses(session.view, present, plan));
    return present.length;
  }
  let sent = 0;
  for (let start = 0; start < present.length; start += SEEN_BATCH) {
    sent += await sendBatch(session, present.slice(start, start + SEEN_BATCH), plan);
  }
  return sent;
}

function* indexResponses(
  view: MailboxView,
  targets: readonly Numbered[],
  plan: FetchPlan,
): Generator<string> {
  for (const { number, message } of targets) {
    yield `${number} FETCH (${plan.index.map((item) => item(message, view)).join(" ")})`;
  }
}

async function sendBatch(session: Session, batch: Numbered[], plan: FetchPlan): Promise<number> {
  const { view } = session;
  const marked = plan.setsSeen && !view.readOnly ? await markSeen(view, batch) : [];
  let sent = 0;
  for (const { number, message } of batch) {
    // RFC 3501 §6.4.5: flags that the fetch has changed are part of its response.
    const items = marked.includes(message) ? new Set([...plan.index, flagsItem]) : plan.index;
    const opening = (): string =>
      `${number} FETCH (${[...items].map((item) => `${item(message, view)} `).join("")}`;
    if (await sendContent(session, message, opening, plan.content)) sent++;
  }
  return sent;
}

async function markSeen({ folder }: MailboxView, batch: Numbered[]): Promise<Message[]> {
  const unseen = batch.map(({ message }) => message).filter(({ flags }) =>
    !flags.includes("\\Seen")
  );
  if (unseen.length === 0) return [];
  try {
    return await folder.changeFlags(unseen, { mode: "add", flags: ["\\Seen"] });
  } catch (error) {
    // The owner must be able to read mail, to choose what to delete.
    if (error instanceof StoreError && error.problem === "full") return [];
    throw error;
  }
}
