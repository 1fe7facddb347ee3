import { FtpError } from "./reply.ts";

/** Linux's PATH_MAX. */
const MAX_PATH_LENGTH = 4096;

/**
 * The absolute path that `argument` names, seen from `directory` (RFC 3659 §6). As in a shell,
 * `..` of the root is the root. Spaces belong to the name, at its ends too (RFC 3659 §2.2).
 */
export function resolvePath(directory: string, argument: string): string {
  const names: string[] = [];
  for (
    const name of (argument.startsWith("/") ? argument : `${directory}/${argument}`).split("/")
  ) {
    if (name === "..") names.pop();
    else if (name !== "" && name !== ".") names.push(name);
  }
  const path = `/${names.join("/")}`;
  if (path.length > MAX_PATH_LENGTH) throw new FtpError(550, "That path is too long");
  if (/[\r\n\0]/.test(path)) throw new FtpError(550, "That name is not allowed");
  return path;
}

/** A path as a 257 reply shows it (RFC 959 appendix II). */
export function quotePath(path: string): string {
  return `"${path.replaceAll('"', '""')}"`;
}
