import { basename, dirname, join } from "node:path";
import { RootedFileSystem, type RootedOptions } from "../lib/files/rooted.ts";
import type { Assembly } from "./assembly.ts";

/** Opens, for reading, a folder that clients will reach. */
export async function openServedFolder(
  root: string,
  assembly: Assembly,
  hidden?: RootedOptions["hidden"],
): Promise<RootedFileSystem> {
  const files = await RootedFileSystem.open(root, { hidden, readOnly: true });
  servedFoldersOf(assembly).push(files);
  return files;
}

/** Says that clients can change what is in a served folder. */
export function noteWritableFolder(root: string, assembly: Assembly): void {
  writableFoldersOf(assembly).push(root);
}

/** Whether any service lets clients change a part of `files`. Known once all are prepared. */
export async function isWrittenByClients(
  files: RootedFileSystem,
  assembly: Assembly,
): Promise<boolean> {
  const roots = await Promise.all(writableFoldersOf(assembly).map(eventualRealPath));
  return roots.some((root) => files.exposes(root) || files.root.startsWith(join(root, "/")));
}

/** Runs once the whole configuration is read, as any service may expose any component's files. */
export async function reportExposedPaths(assembly: Assembly): Promise<void> {
  const served = servedFoldersOf(assembly);
  if (served.length === 0) return;
  const { privatePaths, problems } = assembly.scope;
  for (const { what, path, at, ownsSubfolders } of privatePaths) {
    const real = await eventualRealPath(path);
    for (const files of served) {
      if (files.exposes(real)) {
        problems.error(at, `move ${what} ${path} out of the served ${files.root}`);
      } else if (ownsSubfolders && files.root.startsWith(join(real, "/"))) {
        problems.error(at, `move the served ${files.root} out of ${what} ${path}`);
      }
    }
  }
}

/** Also of a folder that is yet to be made. */
async function eventualRealPath(path: string): Promise<string> {
  const real = await Deno.realPath(path).catch(() => undefined);
  const parent = dirname(path);
  return real ?? (parent === path ? path : join(await eventualRealPath(parent), basename(path)));
}

function servedFoldersOf(assembly: Assembly): RootedFileSystem[] {
  return assembly.once(servedFoldersOf, () => []);
}

function writableFoldersOf(assembly: Assembly): string[] {
  return assembly.once(writableFoldersOf, () => []);
}
