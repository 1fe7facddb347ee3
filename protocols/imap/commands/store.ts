import type { FlagChange, Message } from "../../../lib/mailbox/store.ts";
import type { MailboxView, Numbered, Numbering } from "../mailbox_view.ts";
import { no, ok, READ_ONLY, type Reply, SOME_EXPUNGED } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";
import { readFlags } from "../syntax/flags.ts";
import { formatSequenceSet, readSequenceSet } from "../syntax/sequence_set.ts";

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
  const unchangedSince = args.accept("(") ? readCondition(args) : undefined;
  const mode = args.accept("+") ? "add" : args.accept("-") ? "remove" : "replace";
  args.expect(/FLAGS/iy, "FLAGS, +FLAGS or -FLAGS");
  const silent = args.accept(/\.SILENT/iy);
  args.space();
  const change: FlagChange = { mode, flags: await readFlags(args), unchangedSince };
  args.end();

  const { view } = session;
  if (unchangedSince !== undefined) session.enable("CONDSTORE");
  if (view.readOnly) return READ_ONLY;
  // The client may have learnt of a new UID on another connection.
  if (numbering === "uid") await session.sendUpdates({ expunges: true });
  const targets = view.find(set, numbering);
  const messages = targets.map(({ message }) => message);
  // A UID that no longer exists is no error.
  const lacksSome = (): boolean =>
    numbering === "sequence" && set !== "$" && messages.some(({ expunged }) => expunged);

  if (unchangedSince !== undefined) {
    const refused = await changeConditionally(session, targets, change, !silent);
    if (refused.length > 0) {
      // RFC 7162 §3.1.3.
      const ids = refused.map(({ number, message }) => numbering === "uid" ? message.uid : number);
      return (lacksSome() ? no : ok)(`[MODIFIED ${formatSequenceSet(ids)}] Some had changed`);
    }
  } else if (silent) {
    // RFC 2180 §4.2.1: OK, even if some of the messages have been expunged.
    await changeSilently(view, messages, change);
    return ok("Stored");
  } else {
    await view.folder.changeFlags(messages, change);
    await session.sendAll(responses(view, targets, numbering));
  }
  // RFC 2180 §4.2.3.
  return lacksSome() ? SOME_EXPUNGED : ok("Stored");
}

function readCondition(args: CommandReader): number {
  args.expect(/UNCHANGEDSINCE /iy, "UNCHANGEDSINCE");
  const modseq = args.modseq();
  args.expect(") ");
  return modseq;
}

/** Returns the messages that failed the test. Even if silent, each gets a FETCH response. */
async function changeConditionally(
  session: Session,
  targets: readonly Numbered[],
  change: FlagChange,
  withFlags: boolean,
): Promise<Numbered[]> {
  const { view } = session;
  const changed = new Set(
    await changeSilently(view, targets.map(({ message }) => message), change),
  );
  const present = targets.filter(({ message }) => !message.expunged);
  const refused = new Set(
    present.filter(({ message }) =>
      !changed.has(message) && message.modseq > change.unchangedSince!
    ),
  );
  await session.sendAll(view.flagDefinitions());
  await session.sendAll(
    present.values().map((target) =>
      withFlags || refused.has(target) ? view.tellChange(target, true) : view.tellModseq(target)
    ),
  );
  return [...refused];
}

async function changeSilently(
  view: MailboxView,
  messages: readonly Message[],
  change: FlagChange,
): Promise<Message[]> {
  view.expectChange(messages, change);
  try {
    return await view.folder.changeFlags(messages, change);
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
  for (const target of targets) {
    if (!target.message.expunged) yield view.tellChange(target, numbering === "uid");
  }
}
