import { createHash } from "node:crypto";
import { basename, dirname, join, resolve } from "node:path";

/** macOS allows a socket's path 103 bytes, and Linux 107. The name takes 23 of them. */
const MAX_FOLDER_BYTES = 80;

export const CONTROL_ENVIRONMENT: string =
  "GUMDROP_CONTROL_DIR, if the server was started with it, names the folder of its control socket.";

/** Where the servers that run one configuration keep their control sockets. */
export interface ControlPlaces {
  /** A server takes the first that it can. */
  readonly folders: readonly string[];
  /** Starts the name of each socket. */
  readonly prefix: string;
}

export function controlPlaces(configFile: string): ControlPlaces {
  // The file itself may be a link that is pointed elsewhere while the server runs.
  const folder = Deno.realPathSync(dirname(resolve(configFile)));
  const digest = createHash("sha256").update(join(folder, basename(configFile))).digest("hex");
  const chosen = Deno.env.get("GUMDROP_CONTROL_DIR");
  const folders = chosen
    ? [resolve(chosen)]
    : [join(folder, ".gumdrop-control"), "/run/gumdrop/control", `/tmp/gumdrop-${Deno.uid()}`]
      .filter((path) => new TextEncoder().encode(path).length <= MAX_FOLDER_BYTES);
  return { folders, prefix: `${digest.slice(0, 8)}-` };
}

/** The folder is the socket's only guard, so it has to be closed to all but its owner. */
export async function privateOwnerOf(folder: string): Promise<number | undefined> {
  const info = await Deno.lstat(folder).catch(() => undefined);
  return info?.isDirectory && (info.mode! & 0o077) === 0 ? info.uid! : undefined;
}

export async function socketsIn(folder: string, prefix: string): Promise<string[]> {
  return (await Array.fromAsync(Deno.readDir(folder)))
    .filter(({ name }) => name.startsWith(prefix) && name.endsWith(".sock"))
    .map(({ name }) => join(folder, name));
}

/** Resolves to nothing if the socket's server has gone. */
export function connectTo(path: string): Promise<Deno.UnixConn | undefined> {
  return Deno.connect({ transport: "unix", path }).catch((error) => {
    const { ConnectionRefused, NotFound } = Deno.errors;
    if (error instanceof ConnectionRefused || error instanceof NotFound) return undefined;
    throw error;
  });
}
