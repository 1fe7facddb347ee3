import type { FlagChange, Message } from "../../../lib/mailbox/store.ts";
import type { MailboxView, Numbered, Numbering } from "../mailbox_view.ts";
import { ok, READ_ONLY, type Reply, SOME_EXPUNGED } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";
import { readFlags } from "../syntax/flags.ts";
import { readSequenceSet } from "../syntax/sequence_set.ts";

/** RFC 3501 §6.4.6. */
export function store(session: Session, args: CommandReader): Promise<Reply> {
  return storeFlags(session, args, "sequence");
}

/** RFC 3501 §6.4.8. */
export function uidStore(session: Session, args: CommandReader): Promise<Reply> {
  return storeFlags(session, args, "uid");
}

async function storeFlags(
  session: Session,
  args: CommandReader,
  numbering: Numbering,
): Promise<Reply> {
  args.space();
  const set = readSequenceSet(args);
  args.space();
  const mode = args.accept("+") ? "add" : args.accept("-") ? "remove" : "replace";
  args.expect(/FLAGS/iy, "FLAGS, +FLAGS or -FLAGS");
  const silent = args.accept(/\.SILENT/iy);
  args.space();
  const change: FlagChange = { mode, flags: await readFlags(args) };
  args.end();

  const { view } = session;
  if (view.readOnly) return READ_ONLY;
  // The client may have learnt of a new UID on another connection.
  if (numbering === "uid") await session.sendAll(view.updates({ expunges: true }));
  const targets = view.find(set, numbering);
  const messages = targets.map(({ message }) => message);
  if (silent) {
    // RFC 2180 §4.2.1: OK, even if some of the messages have been expunged.
    await changeSilently(view, messages, change);
    return ok("Stored");
  }
  await view.folder.changeFlags(messages, change);
  await session.sendAll(responses(view, targets, numbering));
  // RFC 2180 §4.2.3. A UID that no longer exists is no error.
  const incomplete = numbering === "sequence" && messages.some(({ expunged }) => expunged);
  return incomplete ? SOME_EXPUNGED : ok("Stored");
}

async function changeSilently(
  view: MailboxView,
  messages: readonly Message[],
  change: FlagChange,
): Promise<void> {
  view.expectChange(messages, change);
  try {
    await view.folder.changeFlags(messages, change);
  } catch (error) {
    view.forgetExpectations();
    throw error;
  }
}

function* responses(
  view: MailboxView,
  targets: readonly Numbered[],
  numbering: Numbering,
): Generator<string> {
  yield* view.flagDefinitions();
  for (const { number, message } of targets) {
    if (message.expunged) continue;
    const uid = numbering === "uid" ? `UID ${message.uid} ` : "";
    yield `${number} FETCH (${uid}${view.tellFlags(message)})`;
  }
}
