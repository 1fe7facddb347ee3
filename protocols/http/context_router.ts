import { HttpError } from "./error.ts";
import type { Handler } from "./handler.ts";
import { encodedSlashRefused, INNER_SLASH } from "./path.ts";

/** A handler for one path and all below it. */
export interface Mount {
  /** With no final slash: empty for the root. */
  readonly path: string;
  readonly handler: Handler;
}

/** Gives each request to the mount with the longest path that it lies in (Servlet 6.0 §12.1). */
export function routeToContexts(mounts: readonly Mount[]): Handler {
  const longestFirst = mounts.toSorted((a, b) => b.path.length - a.path.length);
  const mountOf = (wanted: string): Mount | undefined =>
    longestFirst.find(({ path }) => isWithin(wanted, path));
  return (request, env) => {
    const mount = mountOf(env.path);
    if (mount !== mountOf(env.path.replaceAll(INNER_SLASH, "/"))) throw encodedSlashRefused();
    if (!mount) throw new HttpError(404, "Not found");
    if (env.path !== mount.path) return mount.handler(request, env);
    const { pathname, search } = new URL(request.url);
    return new Response(null, { status: 308, headers: { location: `${pathname}/${search}` } });
  };
}

function isWithin(path: string, folder: string): boolean {
  return path.startsWith(folder) && (path.length === folder.length || path[folder.length] === "/");
}
