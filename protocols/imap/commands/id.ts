import { bad, ok, type Reply } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";

/** RFC 2971 §3.3. */
export const ID_LIMITS = { fields: 30, nameBytes: 30, valueBytes: 1024 } as const;

/** No version: that would tell a stranger which flaws to try. */
const DEFAULT_FIELDS: ReadonlyMap<string, string> = new Map([["name", "Gumdrop"]]);
const NIL = /NIL/iy;

/** RFC 2971. What the client says of itself is logged, and changes nothing. */
export async function id(session: Session, args: CommandReader): Promise<Reply> {
  args.space();
  const fields = args.accept(NIL) || args.accept("()")
    ? []
    : await args.list(() => readField(args));
  args.end();
  if (fields.length > ID_LIMITS.fields) return bad("[TOOBIG] Too many fields");
  const told = new Map(fields);
  session.client.log.debug("client identified", {
    name: told.get("name") ?? "",
    version: told.get("version") ?? "",
  });
  const ours = [...session.options.serverIdFields ?? DEFAULT_FIELDS].flat().map(quote);
  session.send(ours.length > 0 ? `ID (${ours.join(" ")})` : "ID NIL");
  return ok("Identified");
}

async function readField(args: CommandReader): Promise<[name: string, value: string]> {
  const name = await args.astring();
  args.space();
  const value = args.accept(NIL) ? "" : await args.astring();
  return [name.toLowerCase(), value.slice(0, ID_LIMITS.valueBytes)];
}

function quote(text: string): string {
  return `"${text.replace(/["\\]/g, "\\$&")}"`;
}
