import { dirname, resolve } from "node:path";
import { CATALOG } from "../catalog.ts";
import { Declarations } from "../declarations.ts";
import { readDocument } from "../formats/read.ts";
import { Problems } from "../problems.ts";
import { Scope } from "../schema/scope.ts";
import { queueDirectoryOf, RELAY } from "./relay.ts";

/** Where a configuration's SMTP services queue. Needs none of its keys, secrets or realms. */
export function queueDirectories(file: string): string[] {
  const problems = new Problems();
  const { services } = new Declarations(readDocument(file, problems), CATALOG, problems);
  const scope = new Scope(dirname(resolve(file)), (name) => Deno.env.get(name), problems);
  const directories = services
    .filter(({ kind }) => kind.listeners.some(({ properties }) => "queueDirectory" in properties))
    .map((service) => {
      const given = [...service.listeners, service].map(({ given }) => given.get("queueDirectory"))
        .find(Boolean);
      const configured = given &&
        problems.attempt(given.at, () => RELAY.queueDirectory.type.read(given, scope));
      return queueDirectoryOf(configured, scope);
    });
  problems.throwIfAny();
  return [...new Set(directories)];
}
