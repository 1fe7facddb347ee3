import { setImmediate } from "node:timers/promises";
import { messageOf } from "../../../lib/errors.ts";
import { FOLDER_SEPARATOR, INBOX } from "../../../lib/mailbox/store.ts";
import { FolderTree } from "../folder_tree.ts";
import { ok, type Reply } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";
import { listMatcher } from "../syntax/list_pattern.ts";
import { type ListRequest, readListRequest } from "../syntax/list_request.ts";
import {
  formatMailbox,
  parentsOf,
  readListPattern,
  readMailbox,
  withCanonicalInbox,
} from "../syntax/mailbox_name.ts";
import { statusResponse } from "./status.ts";

/** How many comparisons of a name with a pattern are made before other clients get a turn. */
const MATCHES_PER_TURN = 256;

/** RFC 9051 §6.3.9, which takes in RFC 3348, 5258 and 5819; and RFC 6154. */
export async function list(session: Session, args: CommandReader): Promise<Reply> {
  const request = await readListRequest(args, session);
  args.end();
  if (!request.extended && request.patterns[0] === "") {
    session.send(nameResponse(session, "LIST", ["\\Noselect"], ""));
    return ok("Listed");
  }
  const { account } = session;
  const subscriptions = showsSubscriptions(request) ? await account.subscriptions() : [];
  const tree = new FolderTree(await account.folders(), subscriptions);
  const matched = await matching(tree.names, request.reference, request.patterns);
  for (const { name, childInfo } of choose(tree, request, matched)) {
    const line = nameResponse(session, "LIST", attributesOf(name, tree, request), name);
    const status = tree.folders.has(name) && await statusIfAsked(session, name, request);
    await session.sendAll([
      childInfo ? `${line} ("CHILDINFO" ("SUBSCRIBED"))` : line,
      ...status ? [status] : [],
    ]);
    await session.wire.drain();
  }
  return ok("Listed");
}

/** RFC 3501 §6.3.9. */
export async function lsub(session: Session, args: CommandReader): Promise<Reply> {
  args.space();
  const reference = await readMailbox(args, session);
  args.space();
  const pattern = await readListPattern(args, session);
  args.end();
  const tree = new FolderTree(
    await session.account.folders(),
    await session.account.subscriptions(),
  );
  const matched = await matching(tree.names, reference, [pattern]);
  // Where `%` stops short of a subscribed name, the level above it stands in.
  const standIns = parentsOfUnmatched(tree.subscribed, matched);
  await session.sendAll(
    [...matched].filter((name) => tree.subscribed.has(name) || standIns.has(name)).map((name) => {
      const use = tree.uses.get(name);
      const attributes = !tree.subscribed.has(name) ? ["\\Noselect"] : use ? [use] : [];
      return nameResponse(session, "LSUB", attributes, name);
    }),
  );
  return ok("Listed");
}

/** The LIST response that IMAP4rev2 wants with SELECT and EXAMINE (RFC 9051 §6.3.2). */
export async function describeFolder(session: Session, name: string): Promise<string> {
  const tree = new FolderTree(await session.account.folders(), []);
  return nameResponse(session, "LIST", placeAttributes(name, tree), name);
}

async function matching(
  names: readonly string[],
  reference: string,
  patterns: readonly string[],
): Promise<Set<string>> {
  const found = new Set<string>();
  let comparisons = 0;
  for (const pattern of patterns.filter(Boolean)) {
    const whole = withCanonicalInbox(reference + pattern);
    const matches = listMatcher(whole);
    if (listMatcher(whole.toUpperCase())(INBOX)) found.add(INBOX);
    for (const name of names) {
      if (matches(name)) found.add(name);
      if (++comparisons % MATCHES_PER_TURN === 0) await setImmediate();
    }
  }
  return new Set(names.filter((name) => found.has(name)));
}

/** The names to answer with (RFC 9051 §6.3.9.3). */
function choose(
  tree: FolderTree,
  { selection, extended }: ListRequest,
  matched: ReadonlySet<string>,
): { name: string; childInfo: boolean }[] {
  const pool = selection.has("SUBSCRIBED") ? tree.subscribed : tree.folders;
  const selected = new Set(
    [...pool].filter((name) => !selection.has("SPECIAL-USE") || tree.uses.has(name)),
  );
  const recursive = selection.has("RECURSIVEMATCH");
  const narrowed = selection.has("SUBSCRIBED") || selection.has("SPECIAL-USE");
  // A folder's parents need not exist, but a client finds its way down through them.
  const waypoints = recursive || (extended && !narrowed)
    ? parentsOfUnmatched(selected, matched)
    : narrowed
    ? new Set<string>()
    : tree.parents;
  const aboveSelected = new Set(recursive ? [...selected].flatMap(parentsOf) : []);
  return [...matched].filter((name) => selected.has(name) || waypoints.has(name))
    .map((name) => ({ name, childInfo: aboveSelected.has(name) }));
}

function parentsOfUnmatched(names: ReadonlySet<string>, matched: ReadonlySet<string>): Set<string> {
  return new Set([...names.difference(matched)].flatMap(parentsOf));
}

function showsSubscriptions({ selection, returns }: ListRequest): boolean {
  return selection.has("SUBSCRIBED") || returns.has("SUBSCRIBED");
}

function attributesOf(name: string, tree: FolderTree, { extended }: ListRequest): string[] {
  return [
    ...tree.subscribed.has(name) ? ["\\Subscribed"] : [],
    ...tree.folders.has(name) ? [] : [extended ? "\\NonExistent" : "\\Noselect"],
    ...placeAttributes(name, tree),
  ];
}

/** These cost nothing, so they are sent whether or not the client asks. */
function placeAttributes(name: string, tree: FolderTree): string[] {
  const use = tree.uses.get(name);
  return [tree.parents.has(name) ? "\\HasChildren" : "\\HasNoChildren", ...use ? [use] : []];
}

/** RFC 9051 §6.3.9.2: one folder that cannot be read must not hide the others. */
async function statusIfAsked(
  session: Session,
  name: string,
  { status }: ListRequest,
): Promise<string | undefined> {
  if (status.length === 0) return undefined;
  return await statusResponse(session, name, status).catch((error: unknown) => {
    session.client.log.error("cannot read a mailbox's status", { reason: messageOf(error) });
    return undefined;
  });
}

function nameResponse(
  session: Session,
  kind: "LIST" | "LSUB",
  attributes: readonly string[],
  name: string,
): string {
  return `${kind} (${attributes.join(" ")}) "${FOLDER_SEPARATOR}" ${formatMailbox(name, session)}`;
}
