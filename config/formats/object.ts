import { Mistake } from "../problems.ts";
import { type Table, tableFromObject } from "./document.ts";

/** Reads a configuration that code has written, which may hold what no file could. */
export function tableFromCode(config: unknown, name: string): Table {
  if (!isPlain(config)) throw new Mistake({ file: name }, "expected an object, or a file's path");
  refuseNonData(config, name, "", []);
  return tableFromObject(config, name);
}

function isPlain(value: unknown): value is object {
  return typeof value === "object" && value !== null &&
    [Object.prototype, null].includes(Object.getPrototypeOf(value));
}

/** Read as text or as an empty table, a function or a promise could pass for a password. */
function refuseNonData(value: unknown, file: string, keyPath: string, parents: unknown[]): void {
  if (["string", "number", "boolean", "bigint"].includes(typeof value)) return;
  if (value instanceof Date) return;
  if (parents.includes(value)) throw new Mistake({ file, keyPath }, "this contains itself");
  const within = [...parents, value];
  if (Array.isArray(value)) {
    for (const [index, item] of value.entries()) {
      refuseNonData(item, file, `${keyPath}[${index}]`, within);
    }
  } else if (isPlain(value)) {
    for (const [name, item] of Object.entries(value)) {
      if (item === undefined || item === null) continue;
      refuseNonData(item, file, keyPath ? `${keyPath}.${name}` : name, within);
    }
  } else {
    const found = value?.constructor?.name ?? String(value);
    const hint = value instanceof Promise
      ? "; await it"
      : /^realm|\.realm/.test(keyPath)
      ? "; a realm of your own goes in the option `realms`"
      : "";
    throw new Mistake({ file, keyPath }, `expected plain data, not ${found}${hint}`);
  }
}
