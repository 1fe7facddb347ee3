import { dirname } from "node:path";
import { errorCode } from "../../errors.ts";
import { StoreError } from "../store.ts";

export const FILE_MODE = 0o600;
const DIRECTORY_MODE = 0o700;
/** The coarsest modification times in use are two seconds apart. */
const COARSEST_MTIME_MS = 2000;

/** The result, or undefined if the path does not exist. */
export async function unlessMissing<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation;
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

export function isMissing(error: unknown): boolean {
  return error instanceof Deno.errors.NotFound || error instanceof Deno.errors.NotADirectory;
}

/** Whether the operation found its path. */
export async function found(operation: Promise<unknown>): Promise<boolean> {
  return await unlessMissing(operation.then(() => true)) ?? false;
}

export function isDiskFull(error: unknown): boolean {
  const code = errorCode(error);
  if (code === "ENOSPC" || code === "EDQUOT") return true;
  // Deno has no code for EDQUOT, only the system's words.
  return error instanceof Error && /^Dis[ck] quota exceeded|^No space left/.test(error.message);
}

/** Rethrows, as a `StoreError` if the disk is full. */
export function throwStoreError(error: unknown): never {
  throw isDiskFull(error) ? new StoreError("full", "The disk is full", { cause: error }) : error;
}

export async function writeAll(file: Deno.FsFile, bytes: Uint8Array): Promise<void> {
  for (let done = 0; done < bytes.length;) done += await file.write(bytes.subarray(done));
}

/** Puts a file's content, or a directory's names, on disk. */
export async function syncPath(path: string): Promise<void> {
  using file = await Deno.open(path);
  await file.sync();
}

/** Replaces a file durably: a crash leaves either the old content or the new. */
export async function replaceFile(path: string, parts: readonly Uint8Array[]): Promise<void> {
  const staged = `${path}.new`;
  try {
    const options = { write: true, create: true, truncate: true, mode: FILE_MODE };
    using file = await Deno.open(staged, options);
    for (const part of parts) await writeAll(file, part);
    await file.sync();
    await Deno.rename(staged, path);
  } catch (error) {
    await unlessMissing(Deno.remove(staged));
    throw error;
  }
  await syncPath(dirname(path));
}

/** Makes a private directory, and any missing parents, durably. */
export async function makeDirectory(path: string): Promise<void> {
  if (await found(Deno.stat(path))) return;
  await makeDirectory(dirname(path));
  await Deno.mkdir(path, { recursive: true, mode: DIRECTORY_MODE });
  await syncPath(dirname(path));
}

/** The names of the plain files in a directory, without hidden ones. */
export async function listFiles(directory: string): Promise<string[]> {
  const names = [];
  for await (const { name, isFile } of Deno.readDir(directory)) {
    if (isFile && !name.startsWith(".")) names.push(name);
  }
  return names;
}

export async function modifiedAt(path: string): Promise<number> {
  return (await Deno.stat(path)).mtime?.getTime() ?? NaN;
}

/**
 * A directory's modification time, such that any later change gives a different one. Changes in
 * one tick of the file system's clock share a time, so a fresh time is set back by a millisecond.
 * Where that is not allowed the result is NaN, which equals no time.
 */
export async function stampDirectory(path: string): Promise<number> {
  const time = await modifiedAt(path);
  if (Math.abs(Date.now() - time) > COARSEST_MTIME_MS) return time;
  try {
    await Deno.utime(path, new Date(), new Date(time - 1));
  } catch {
    return NaN;
  }
  const stamp = await modifiedAt(path);
  return stamp < time ? stamp : NaN;
}
