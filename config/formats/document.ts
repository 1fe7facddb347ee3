/** Where a value was written: a line in XML, a key path in TOML, whose values have no positions. */
export interface Origin {
  readonly file: string;
  readonly line?: number;
  readonly keyPath?: string;
}

/** What XML, TOML and plain objects are all read into, before any schema is applied. */
export type Value = Text | List | Table;

export interface Text {
  readonly kind: "text";
  readonly text: string;
  /** Its placeholders have been filled in already. */
  readonly expanded?: boolean;
  readonly at: Origin;
}

export interface List {
  readonly kind: "list";
  readonly items: readonly Value[];
  readonly at: Origin;
}

/** In the order written. In XML a name may come more than once. */
export interface Table {
  readonly kind: "table";
  readonly entries: readonly Entry[];
  readonly at: Origin;
}

export interface Entry {
  readonly name: string;
  readonly value: Value;
}

export function describeOrigin({ file, line, keyPath }: Origin): string {
  return line ? `${file}:${line}` : keyPath ? `${file}: ${keyPath}` : file;
}

/** The items of a list; any other value counts as a list of one. */
export function itemsOf(value: Value): readonly Value[] {
  return value.kind === "list" ? value.items : [value];
}

export function tableFromObject(object: object, file: string, keyPath: string = ""): Table {
  const entries = Object.entries(object)
    .filter(([, value]) => value !== undefined && value !== null)
    .map(([name, value]) => ({
      name,
      value: fromPlain(value, file, keyPath ? `${keyPath}.${name}` : name),
    }));
  return { kind: "table", entries, at: { file, keyPath } };
}

function fromPlain(plain: unknown, file: string, keyPath: string): Value {
  const at = { file, keyPath };
  if (Array.isArray(plain)) {
    const items = plain.map((item, index) => fromPlain(item, file, `${keyPath}[${index}]`));
    return { kind: "list", items, at };
  }
  if (plain instanceof Date) return { kind: "text", text: plain.toISOString(), at };
  if (typeof plain === "object" && plain !== null) return tableFromObject(plain, file, keyPath);
  return { kind: "text", text: String(plain), at };
}
