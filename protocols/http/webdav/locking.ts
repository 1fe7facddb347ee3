import { HttpError } from "../error.ts";
import type { Call } from "./call.ts";
import type { Lock, LockTerms } from "./lock_table.ts";
import { isWithin } from "./paths.ts";
import { ConditionError, emptyResponse, statusElement, xmlResponse } from "./replies.ts";
import { dav, davChild, isDav, readXml, serialize, type XmlElement } from "./xml.ts";

const MAX_SECONDS = 3600;
const MAX_OWNER_LENGTH = 2048;

/** RFC 4918 §9.10. */
export async function lock(call: Call): Promise<Response> {
  const body = await readXml(call.request.body);
  return await call.share.turns.take([call.path], () => body ? grant(call, body) : refresh(call));
}

async function grant(call: Call, body: XmlElement): Promise<Response> {
  const { path, share: { locks } } = call;
  const wanted = parseLockInfo(body);
  const info = await call.find(path);
  const resource = info ?? { path, kind: "file" };
  // A lock keeps writers out, so it is only for those who may write.
  call.requirePermission(["LOCK", "PUT"], resource);
  const terms: LockTerms = {
    ...wanted,
    root: path,
    href: call.href(resource),
    deep: call.depth(["0", "infinity"]) === "infinity",
    holder: call.user,
  };
  await call.checkConditions(info);
  const rival = locks.conflict(terms);
  if (rival && isWithin(path, rival.root)) {
    throw new ConditionError(423, "no-conflicting-lock", rival.href);
  }
  if (rival) return blockedByMember(call, rival, terms);
  if (!info) {
    await call.requireParent(path);
    call.requireUnlockedName(path);
  }
  const granted = locks.add(terms, timeout(call.request));
  try {
    if (!info) await createEmpty(call);
  } catch (error) {
    locks.release(granted);
    throw error;
  }
  return discovery(call, info ? 200 : 201, granted, { "lock-token": `<${granted.token}>` });
}

/** RFC 4918 §9.10.3. */
function blockedByMember(call: Call, rival: Lock, terms: LockTerms): Response {
  if (!call.maySee(rival)) throw new ConditionError(423, "no-conflicting-lock");
  const outcome = (href: string, status: number): string =>
    dav("response", dav("href", href) + statusElement(status));
  return xmlResponse(207, "multistatus", outcome(rival.href, 423) + outcome(terms.href, 424));
}

/** RFC 4918 §7.3. Finder and Office lock a name before they write to it. */
async function createEmpty({ path, share, visit }: Call): Promise<void> {
  if (visit.path.endsWith("/")) throw new HttpError(409, "The collection does not exist.");
  await share.properties?.remove(path);
  await using upload = await share.files.upload(path, { exclusive: true });
  await upload.commit();
}

async function refresh(call: Call): Promise<Response> {
  const { path, request, share: { locks } } = call;
  if (!request.headers.has("if")) throw new HttpError(400, "LOCK needs a body or an If header.");
  const held = locks.covering(path).find((lock) => call.holds(lock));
  if (!held) throw new ConditionError(412, "lock-token-matches-request-uri");
  await call.checkConditions(await call.find(path));
  locks.refresh(held, timeout(request));
  return discovery(call, 200, held);
}

/** RFC 4918 §9.11. */
export async function unlock(call: Call): Promise<Response> {
  // Windows leaves out the angle brackets.
  const token = call.request.headers.get("lock-token")?.replace(/^<(.*)>$/, "$1");
  if (!token) throw new HttpError(400, "The Lock-Token header is missing.");
  await call.checkConditions(await call.find(call.path));
  const held = call.share.locks.covering(call.path).find((lock) => lock.token === token);
  if (!held) throw new ConditionError(409, "lock-token-matches-request-uri");
  if (held.holder !== call.user) throw new HttpError(403, "The lock belongs to someone else.");
  call.share.locks.release(held);
  return emptyResponse(204);
}

function parseLockInfo(body: XmlElement): Pick<LockTerms, "exclusive" | "owner"> {
  const scope = davChild(body, "lockscope");
  const exclusive = davChild(scope, "exclusive") !== undefined;
  const shared = davChild(scope, "shared") !== undefined;
  const write = davChild(davChild(body, "locktype"), "write");
  if (!isDav(body, "lockinfo") || exclusive === shared || !write) {
    throw new HttpError(400, "Ask for an exclusive or a shared write lock.");
  }
  const element = davChild(body, "owner");
  const owner = element ? serialize(element) : "";
  if (owner.length > MAX_OWNER_LENGTH) throw new HttpError(400, "The lock's owner is too long.");
  return { exclusive, owner };
}

/** RFC 4918 §10.7 lets the server choose. No lock is endless, since clients crash. */
function timeout(request: Request): number {
  const asked = /^Second-(\d+)/i.exec(request.headers.get("timeout") ?? "")?.[1];
  return Math.max(1, Math.min(Number(asked ?? MAX_SECONDS), MAX_SECONDS));
}

function discovery(
  call: Call,
  status: number,
  lock: Lock,
  headers?: Record<string, string>,
): Response {
  return xmlResponse(status, "prop", dav("lockdiscovery", activeLock(call, lock)), headers);
}

/** RFC 4918 §14.1. Only its holder is shown the token. */
export function activeLock(call: Call, lock: Lock): string {
  return dav(
    "activelock",
    dav("locktype", dav("write")) +
      dav("lockscope", dav(lock.exclusive ? "exclusive" : "shared")) +
      dav("depth", lock.deep ? "infinity" : "0") +
      lock.owner +
      dav("timeout", `Second-${call.share.locks.secondsLeft(lock)}`) +
      (lock.holder === call.user ? dav("locktoken", dav("href", lock.token)) : "") +
      dav("lockroot", dav("href", lock.href)),
  );
}
