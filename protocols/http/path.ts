import { HttpError } from "./error.ts";

/** A request target, read once for both the constraints and the content. */
export interface Target {
  /** Decoded, with no empty, `.` or `..` segment. A final slash is kept. */
  readonly path: string;
  /** The same segments as they stand in a URL. */
  readonly encodedPath: string;
  /** With its `?`, or empty. */
  readonly query: string;
}

/** Most paths: nothing to decode, remove or encode. */
const ALREADY_NORMAL = /^\/(?:[\w~-][\w.~-]*(?:\/|$))*$/;
/** Whatever the next program could take for a separator or for the end of the name. */
const AMBIGUOUS = /[/\\\p{Cc}]/u;
/**
 * All but RFC 3986 §3.3's `pchar`, and `;` too: servlet containers behind a proxy would drop what
 * follows it, and so serve another path than the one that was checked.
 */
const NEEDS_ENCODING = /[^\w.~!$&'()*+,=:@/-]+/g;

/** Throws a 400 for a target that two programs could read in two ways. */
export function parseTarget(target: string): Target {
  if (!target.startsWith("/") || /[^!-~\x80-\xff]|#/.test(target)) {
    throw new HttpError(400, "The request target is malformed");
  }
  const mark = target.indexOf("?");
  const written = mark < 0 ? target : target.slice(0, mark);
  const query = mark < 0 ? "" : escapeHighBytes(target.slice(mark));
  if (ALREADY_NORMAL.test(written)) return { path: written, encodedPath: written, query };
  const path = normalise(written);
  return { path, encodedPath: encodePath(path), query };
}

/** A decoded path, as it stands in a URL. */
export function encodePath(path: string): string {
  return path.replace(NEEDS_ENCODING, encodeURIComponent);
}

/** RFC 3986 §5.2.4, after decoding, so that `%2e%2e` is `..` here and nowhere later. */
function normalise(written: string): string {
  const kept: string[] = [];
  let endsInName = false;
  for (const segment of written.split("/").map(decodeSegment)) {
    endsInName = segment !== "" && segment !== "." && segment !== "..";
    if (endsInName) kept.push(segment);
    if (segment === ".." && kept.pop() === undefined) {
      throw new HttpError(400, "The path leads above the root");
    }
  }
  return `/${kept.join("/")}${endsInName || kept.length === 0 ? "" : "/"}`;
}

function decodeSegment(written: string): string {
  let segment: string;
  try {
    segment = decodeURIComponent(escapeHighBytes(written));
  } catch {
    throw new HttpError(400, "The path is not percent-encoded UTF-8");
  }
  if (!AMBIGUOUS.test(segment)) return segment;
  throw new HttpError(400, "The path has an encoded slash, a backslash or a control character");
}

/** Some clients send UTF-8 unencoded. */
function escapeHighBytes(text: string): string {
  return text.replace(
    /[\x80-\xff]/g,
    (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`,
  );
}
