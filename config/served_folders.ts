import { basename, dirname, join } from "node:path";
import { RootedFileSystem, type RootedOptions } from "../lib/files/rooted.ts";
import type { Assembly } from "./assembly.ts";
import type { Origin } from "./formats/document.ts";

/** A folder of the server's own, which no client may reach. */
export interface PrivateFolder {
  readonly property: string;
  readonly path: string;
  readonly at: Origin;
}

interface Folders {
  readonly served: RootedFileSystem[];
  readonly unserved: PrivateFolder[];
}

/** Opens, for reading, a folder that clients will reach. */
export async function openServedFolder(
  root: string,
  assembly: Assembly,
  hidden?: RootedOptions["hidden"],
): Promise<RootedFileSystem> {
  const files = await RootedFileSystem.open(root, { hidden, readOnly: true });
  foldersOf(assembly).served.push(files);
  return files;
}

export function keepUnserved(folder: PrivateFolder, assembly: Assembly): void {
  foldersOf(assembly).unserved.push(folder);
}

/** Runs once the whole configuration is read, as any service may expose any component's folder. */
export async function reportExposedFolders(assembly: Assembly): Promise<void> {
  const { served, unserved } = foldersOf(assembly);
  for (const { property, path, at } of unserved) {
    const real = await eventualRealPath(path);
    const exposing = served.find((files) => files.exposes(real));
    if (!exposing) continue;
    assembly.problems.error(at, `move ${property} ${path} out of the served ${exposing.root}`);
  }
}

/** Also of a folder that is yet to be made. */
async function eventualRealPath(path: string): Promise<string> {
  const real = await Deno.realPath(path).catch(() => undefined);
  const parent = dirname(path);
  return real ?? (parent === path ? path : join(await eventualRealPath(parent), basename(path)));
}

function foldersOf(assembly: Assembly): Folders {
  return assembly.once(foldersOf, () => ({ served: [], unserved: [] }));
}
