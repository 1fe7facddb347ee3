import { ok, type Reply } from "../replies.ts";
import type { Extension, Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";

const SPELLINGS: Readonly<Record<Extension, string>> = {
  IMAP4REV2: "IMAP4rev2",
  CONDSTORE: "CONDSTORE",
  QRESYNC: "QRESYNC",
};

/** RFC 5161 §3.1: a name that cannot be enabled is passed over. */
export async function enable(session: Session, args: CommandReader): Promise<Reply> {
  args.space();
  const names = new Set(await args.spaced(() => args.keyword()));
  args.end();
  const granted = [...names].filter(isExtension).filter((name) => session.offers(name));
  for (const name of granted) session.enable(name);
  session.send(["ENABLED", ...granted.map((name) => SPELLINGS[name])].join(" "));
  return ok("Enabled");
}

export function enableCapabilities(session: Session): string[] {
  return ["ENABLE", ...(["CONDSTORE", "QRESYNC"] as const).filter((name) => session.offers(name))];
}

function isExtension(name: string): name is Extension {
  return Object.hasOwn(SPELLINGS, name);
}
