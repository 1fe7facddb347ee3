import { asBuffer, decodeUtf8 } from "../bytes.ts";
import { describeIoError, OperatorError } from "../errors.ts";
import { Key } from "./key.ts";
import type { PrincipalName } from "./principal.ts";
import { PROFILES } from "./profiles.ts";

const FORMAT = 0x0502;
const MAX_KEYTAB_BYTES = 1024 * 1024;
const NAME_TYPE_AND_TIMESTAMP_BYTES = 8;

export interface KeytabEntry {
  readonly principal: PrincipalName;
  readonly version: number;
  readonly key: Key;
}

/** The AES keys of a keytab file. Throws an `OperatorError`. */
export async function loadKeytab(path: string): Promise<KeytabEntry[]> {
  try {
    const { isFile, size } = await Deno.stat(path);
    if (!isFile || size > MAX_KEYTAB_BYTES) throw new Error("it is not a file of at most 1 MiB");
    return parseKeytab(await Deno.readFile(path));
  } catch (error) {
    throw new OperatorError(`cannot read ${path}: ${describeIoError(error)}`);
  }
}

/** The AES keys of a keytab in MIT's format, which Heimdal and Active Directory write too. */
export function parseKeytab(bytes: Uint8Array): KeytabEntry[] {
  const file = new Cursor(bytes);
  if (file.left < 2 || file.unsigned(2) !== FORMAT) throw new OperatorError("it is not a keytab");
  const entries: KeytabEntry[] = [];
  while (file.left > 0) {
    const size = file.unsigned(4) | 0;
    if (size === 0) break;
    const record = file.take(Math.abs(size));
    // A negative size marks the hole that a removed key left.
    const entry = size > 0 && readEntry(new Cursor(record));
    if (entry) entries.push(entry);
  }
  return entries;
}

function readEntry(record: Cursor): KeytabEntry | undefined {
  const count = record.unsigned(2);
  const realm = record.text();
  const components = Array.from({ length: count }, () => record.text());
  record.take(NAME_TYPE_AND_TIMESTAMP_BYTES);
  const shortVersion = record.unsigned(1);
  const type = record.unsigned(2);
  const secret = record.counted();
  const version = (record.left >= 4 && record.unsigned(4)) || shortVersion;
  const profile = PROFILES.get(type);
  if (!profile) return undefined;
  if (secret.length !== profile.keyBytes) throw damaged();
  return { principal: { components, realm }, version, key: new Key(type, secret) };
}

class Cursor {
  #at = 0;

  constructor(private readonly bytes: Uint8Array) {}

  get left(): number {
    return this.bytes.length - this.#at;
  }

  take(count: number): Uint8Array {
    if (count > this.left) throw damaged();
    return this.bytes.subarray(this.#at, this.#at += count);
  }

  unsigned(size: number): number {
    return asBuffer(this.take(size)).readUIntBE(0, size);
  }

  counted(): Uint8Array {
    return this.take(this.unsigned(2));
  }

  text(): string {
    const text = decodeUtf8(this.counted());
    if (text === undefined) throw damaged();
    return text;
  }
}

function damaged(): OperatorError {
  return new OperatorError("the keytab is damaged");
}
