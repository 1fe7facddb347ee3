import { type Message, StoreError } from "../../../lib/mailbox/store.ts";
import { type FetchPlan, flagsItem, type IndexItem, modseqItem, uidItem } from "../fetch_plan.ts";
import type { MailboxView, Numbered } from "../mailbox_view.ts";
import { sendContent } from "../message_content.ts";
import type { Session } from "../session.ts";
import type { Source } from "./sections.ts";
import { toBytes } from "./strings.ts";
import { SUMMARY, Summary } from "./summary.ts";

type Target = Numbered & Source;

const LISTING_BATCH = 512;
/** \Seen is set for this many at once: few trips to the disk, and few marked but never sent. */
const SEEN_BATCH = 32;
/** Of the messages in a batch. It bounds their summaries, and the silence while they are made. */
const BATCH_BYTES = 16 * 1024 * 1024;

/** Returns for how many of the messages a response was sent. */
export async function sendResponses(
  session: Session,
  messages: readonly Numbered[],
  plan: FetchPlan,
): Promise<number> {
  const { view } = session;
  const present = messages.filter(({ message }) => !message.expunged);
  await session.sendAll(view.flagDefinitions());
  if (!plan.needsSummary && plan.content.length === 0) {
    await session.sendAll(indexResponses(view, present, plan));
    return present.length;
  }
  const send = plan.content.length === 0 ? sendListing : sendContents;
  let sent = 0;
  for (const batch of batches(present, plan.setsSeen ? SEEN_BATCH : LISTING_BATCH)) {
    sent += await send(session, await targetsOf(view, batch, plan), plan);
  }
  return sent;
}

function* indexResponses(
  view: MailboxView,
  messages: readonly Numbered[],
  plan: FetchPlan,
): Generator<string> {
  for (const { number, message } of messages) {
    yield `${number} FETCH (${plan.index.map((item) => item(message, view)).join(" ")})`;
  }
}

function* batches(messages: readonly Numbered[], count: number): Generator<Numbered[]> {
  for (let start = 0, end = 0; start < messages.length; start = end) {
    const limit = Math.min(start + count, messages.length);
    for (let bytes = 0; end < limit && bytes < BATCH_BYTES;) bytes += messages[end++]!.message.size;
    yield messages.slice(start, end);
  }
}

/** Leaves out the messages that turn out to be gone. */
async function targetsOf(
  { folder }: MailboxView,
  batch: readonly Numbered[],
  plan: FetchPlan,
): Promise<Target[]> {
  if (!plan.needsSummary) return batch.map(({ number, message }) => ({ number, message, folder }));
  const texts = await folder.derived(SUMMARY, batch.map(({ message }) => message));
  const targets: Target[] = [];
  for (const [index, text] of texts.entries()) {
    const { number, message } = batch[index]!;
    if (text !== undefined) targets.push({ number, message, folder, summary: new Summary(text) });
  }
  return targets;
}

async function sendListing(session: Session, targets: Target[], plan: FetchPlan): Promise<number> {
  defineNewKeywords(session);
  let text = "";
  for (const target of targets) {
    text += `* ${target.number} FETCH (${knownItems(session, target, plan, plan.index)})\r\n`;
  }
  session.wire.write(toBytes(text));
  await session.wire.drain();
  return targets.length;
}

async function sendContents(session: Session, targets: Target[], plan: FetchPlan): Promise<number> {
  const { view } = session;
  for (const item of plan.content) for (const target of targets) item.check?.(target);
  const marked = plan.setsSeen && !view.readOnly ? await markSeen(view, targets) : [];
  const afterMarking = [...new Set([...plan.index, ...flagChangeItems(session)])];
  let sent = 0;
  for (const target of targets) {
    const index = marked.includes(target.message) ? afterMarking : plan.index;
    const opening = (): string => {
      defineNewKeywords(session);
      const known = knownItems(session, target, plan, index);
      return `${target.number} FETCH (${known && `${known} `}`;
    };
    if (await sendContent(session, target, opening, plan.content)) sent++;
  }
  return sent;
}

/** Other sessions can bring in keywords while this one waits for the store. */
function defineNewKeywords(session: Session): void {
  for (const response of session.view.flagDefinitions()) session.send(response);
}

/** The items that take no reading of the message. */
function knownItems(
  { view, enabled }: Session,
  { message, summary }: Target,
  plan: FetchPlan,
  index: readonly IndexItem[],
): string {
  const rev2 = enabled.has("IMAP4REV2");
  let text = "";
  for (const item of index) text += (text && " ") + item(message, view);
  for (const item of plan.summary) text += (text && " ") + item(summary!, rev2);
  return text;
}

/** What tells of flags that the fetch has changed: RFC 3501 §6.4.5, RFC 7162 §3.1. */
function flagChangeItems({ enabled }: Session): IndexItem[] {
  if (enabled.has("CONDSTORE")) return [uidItem, flagsItem, modseqItem];
  return enabled.has("IMAP4REV2") ? [uidItem, flagsItem] : [flagsItem];
}

async function markSeen({ folder }: MailboxView, batch: readonly Numbered[]): Promise<Message[]> {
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
