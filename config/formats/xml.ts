import type { Problems } from "../problems.ts";
import type { Entry, Table, Text, Value } from "./document.ts";
import type { Element } from "./xml_parser.ts";

/** In gumdroprc a mailbox factory without a class is mbox, so it must not pass for a Maildir. */
const DEFAULT_MAILBOX_CLASS = "org.bluezoo.gumdrop.mailbox.mbox.MboxMailboxFactory";
const NAMESPACE_ATTRIBUTE = /^(xmlns($|:)|xsi:)/;

/**
 * Reads the gumdroprc grammar into the shape that TOML has: attributes, `property` elements and
 * other children all become entries of their element's table.
 */
export function tableFromXml(element: Element, problems: Problems): Table {
  const entries: Entry[] = Object.entries(element.attributes)
    .filter(([name]) => !NAMESPACE_ATTRIBUTE.test(name))
    .map(([name, text]) => ({ name, value: textAt(element, text) }));
  if (isNamed(element, "mailbox-factory") && !entries.some(({ name }) => isKindKey(name))) {
    entries.push({ name: "class", value: textAt(element, DEFAULT_MAILBOX_CLASS) });
  }
  for (const child of element.children) {
    const entry = isNamed(child, "property")
      ? readProperty(child, problems)
      : { name: child.name, value: readValue(child, problems) };
    if (entry) entries.push(entry);
  }
  if (element.text) problems.error(element.at, `<${element.name}> holds stray text`);
  return { kind: "table", entries, at: element.at };
}

export function isNamed(element: Element, name: string): boolean {
  return element.name.toLowerCase() === name;
}

export function attribute(element: Element, name: string): string | undefined {
  return Object.entries(element.attributes).find(([key]) => key.toLowerCase() === name)?.[1];
}

function isKindKey(name: string): boolean {
  return /^(class|type)$/i.test(name);
}

function textAt({ at }: Element, text: string): Text {
  return { kind: "text", text, at };
}

function readProperty(element: Element, problems: Problems): Entry | undefined {
  allowAttributes(element, ["name", "ref", "path", "value"], problems);
  const name = attribute(element, "name");
  const [child, ...surplus] = element.children;
  if (name === undefined || surplus.length > 0) {
    problems.error(element.at, "a <property> needs a name and one value");
    return undefined;
  }
  if (child) return { name, value: readValue(child, problems) };
  const text = attribute(element, "ref") ?? attribute(element, "path") ??
    attribute(element, "value") ?? (element.text || undefined);
  if (text !== undefined) return { name, value: textAt(element, text) };
  problems.warn(element.at, `the property "${name}" is empty, and sets nothing`);
  return undefined;
}

function readValue(element: Element, problems: Problems): Value {
  const { at, children, text } = element;
  const isCollection = isNamed(element, "map") || isNamed(element, "list");
  if (isCollection && (text || Object.keys(element.attributes).length > 0)) {
    problems.error(
      at,
      `<${element.name}> holds only elements; text goes directly in the <property>`,
    );
  }
  if (isNamed(element, "map")) {
    return { kind: "table", entries: children.flatMap((row) => readMapEntry(row, problems)), at };
  }
  if (isNamed(element, "list")) {
    return { kind: "list", items: children.map((item) => readValue(item, problems)), at };
  }
  if (isNamed(element, "ref")) return textAt(element, attribute(element, "ref") ?? text);
  const onlyText = text && children.length === 0 && Object.keys(element.attributes).length === 0;
  return onlyText ? textAt(element, text) : tableFromXml(element, problems);
}

function readMapEntry(element: Element, problems: Problems): Entry[] {
  allowAttributes(element, ["key", "ref", "value"], problems);
  const name = attribute(element, "key");
  const text = attribute(element, "ref") ?? attribute(element, "value") ??
    (element.text || undefined);
  if (isNamed(element, "entry") && name !== undefined && text !== undefined) {
    return [{ name, value: textAt(element, text) }];
  }
  problems.error(element.at, `a <map> holds only <entry key="…" value="…"/> elements`);
  return [];
}

function allowAttributes(element: Element, allowed: string[], problems: Problems): void {
  for (const name of Object.keys(element.attributes)) {
    if (allowed.includes(name.toLowerCase())) continue;
    problems.error(
      element.at,
      `<${element.name}> has no attribute "${name}"; it takes ${allowed.join(", ")}`,
    );
  }
}
