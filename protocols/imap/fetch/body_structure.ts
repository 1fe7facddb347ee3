import { headerValue } from "../../../lib/mime/headers.ts";
import { parameterValue, parseDisposition, parseTokens } from "../../../lib/mime/parameters.ts";
import type { Part } from "../../../lib/mime/structure.ts";
import { formatEnvelope } from "./envelope.ts";
import { nstring, stringList } from "./strings.ts";

export interface BodyStyle {
  /** BODYSTRUCTURE rather than BODY. */
  readonly extended: boolean;
  /** Only the grammar of RFC 9051 §9 describes what is inside message/global. */
  readonly rev2: boolean;
}

/** The grammar wants a part in every multipart. */
const EMPTY_TEXT = '"text" "plain" ("charset" "us-ascii") NIL NIL "7bit" 0 0';

/** RFC 3501 §7.4.2 and §9, body. */
export function formatBody(part: Part, style: BodyStyle): string {
  const fields = part.kind === "multipart" ? multipart(part, style) : singlePart(part, style);
  return `(${fields.join(" ")})`;
}

function multipart(part: Part, style: BodyStyle): string[] {
  const children = part.children.map((child) => formatBody(child, style)).join("") ||
    `(${EMPTY_TEXT}${style.extended ? " NIL NIL NIL NIL" : ""})`;
  const fields = [children, nstring(part.contentType.subtype)];
  return style.extended ? [...fields, parameters(part), ...extensions(part)] : fields;
}

function singlePart(part: Part, style: BodyStyle): string[] {
  const header = (name: string): string | undefined => headerValue(part.headers, name);
  const fields = [
    nstring(part.contentType.type),
    nstring(part.contentType.subtype),
    parameters(part),
    nstring(header("content-id")),
    nstring(header("content-description")),
    nstring(parseTokens(header("content-transfer-encoding") ?? "")[0] ?? "7bit"),
    `${part.end - part.bodyStart}`,
  ];
  if (isText(part)) fields.push(`${part.lines}`);
  if (part.kind === "message" && (style.rev2 || part.mediaType === "message/rfc822")) {
    const inner = part.children[0]!;
    fields.push(formatEnvelope(inner.headers), formatBody(inner, style), `${part.lines}`);
  }
  return style.extended ? [...fields, nstring(header("content-md5")), ...extensions(part)] : fields;
}

/** Text has a charset, if only the default of RFC 2046 §4.1.2. */
function parameters(part: Part): string {
  const written = part.contentType.parameters;
  if (!isText(part) || parameterValue(written, "charset")) return stringList(written.flat());
  const others = written.filter(([name]) => name.toLowerCase() !== "charset");
  return stringList([...others.flat(), "charset", "us-ascii"]);
}

function extensions({ headers }: Part): string[] {
  const disposition = parseDisposition(headerValue(headers, "content-disposition") ?? "");
  return [
    disposition
      ? `(${nstring(disposition.type)} ${stringList(disposition.parameters.flat())})`
      : "NIL",
    stringList(parseTokens(headerValue(headers, "content-language") ?? "")),
    nstring(headerValue(headers, "content-location")),
  ];
}

function isText({ mediaType }: Part): boolean {
  return mediaType.startsWith("text/");
}
