import type { FileSystem } from "../../../lib/files/file_system.ts";
import { HttpError } from "../error.ts";
import type { Resource, Share } from "./call.ts";
import { childOf } from "./paths.ts";
import { ifPresent, isProblem } from "./replies.ts";

const MAX_MEMBERS = 250_000;
const MAX_DEPTH = 128;

/** `root` and all below it, parents first, so that it can be checked before anything changes. */
export async function survey(files: FileSystem, root: Resource): Promise<Resource[]> {
  const members: Resource[] = [];
  const visit = async (member: Resource, depth: number): Promise<void> => {
    if (members.push(member) > MAX_MEMBERS || depth > MAX_DEPTH) {
      throw new HttpError(403, "The collection is too large for one request. Take it in parts.");
    }
    if (member.kind === "file") return;
    for await (const entry of files.list(member.path)) {
      await visit({ ...entry, path: childOf(member.path, entry.name) }, depth + 1);
    }
  };
  await visit(root, 0);
  return members;
}

/** Removes a resource with its members, properties and locks. */
export async function removeTree(share: Share, path: string): Promise<void> {
  const { files, properties, locks } = share;
  try {
    // Tried first, so that a symbolic link goes without what it points to.
    await ifPresent(files.remove(path));
  } catch (error) {
    if (!isProblem(error, "not-empty")) throw error;
    for (const entry of await Array.fromAsync(files.list(path))) {
      await removeTree(share, childOf(path, entry.name));
    }
    await files.remove(path);
  }
  locks.releaseAt(path);
  await properties?.remove(path);
}
