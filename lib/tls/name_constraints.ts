import { decodeLatin1 } from "../bytes.ts";
import type { Certificate } from "./certificate.ts";
import { children, type DerValue, hexOf, readValue, required } from "./der.ts";

const PERMITTED_TAG = 0xa0;
const EXCLUDED_TAG = 0xa1;
/** The tags of GeneralName, RFC 5280 §4.2.1.6. */
const FORM = { email: 0x81, dns: 0x82, directory: 0xa4, ip: 0x87 } as const;
const EMAIL_ATTRIBUTE = "2a864886f70d010901";

type Name = Pick<DerValue, "tag" | "content">;

/** RFC 5280 §4.2.1.10. A name that is constrained in a form we cannot compare does not pass. */
export function meetsNameConstraints(certificate: Certificate, constraints: DerValue): boolean {
  const permitted = subtrees(constraints, PERMITTED_TAG);
  const excluded = subtrees(constraints, EXCLUDED_TAG);
  return namesOf(certificate).every((name) => {
    const results = (bases: Name[]): (boolean | undefined)[] =>
      bases.filter(({ tag }) => tag === name.tag).map((base) => isWithin(name, base));
    const allowed = results(permitted);
    return (allowed.length === 0 || allowed.includes(true)) &&
      results(excluded).every((within) => within === false);
  });
}

function subtrees(constraints: DerValue, wanted: number): Name[] {
  return children(constraints).filter(({ tag }) => tag === wanted).flatMap(children)
    .map((subtree) => required(children(subtree)[0]));
}

function namesOf({ subject, altNames }: Certificate): Name[] {
  const emails = children(subject).flatMap(children).map(children)
    .filter(([type]) => hexOf(type) === EMAIL_ATTRIBUTE)
    .map(([, value]) => ({ tag: FORM.email, content: required(value).content }));
  const directory = { tag: FORM.directory, content: subject.encoded };
  return [...altNames, ...emails, ...(subject.content.length > 0 ? [directory] : [])];
}

function isWithin({ tag, content: name }: Name, { content: base }: Name): boolean | undefined {
  switch (tag) {
    case FORM.dns:
      return isInDomain(lowerCase(name), lowerCase(base));
    case FORM.email:
      return isInMailDomain(lowerCase(name), lowerCase(base));
    case FORM.directory: {
      const parts = relativeNames(name);
      return relativeNames(base).every((part, i) => part === parts[i]);
    }
    case FORM.ip:
      // The base is an address and then its mask.
      return base.length === name.length * 2 &&
        name.every((byte, i) => ((byte ^ base[i]!) & base[name.length + i]!) === 0);
    default:
      return undefined;
  }
}

function isInDomain(name: string, base: string): boolean {
  if (base === "" || base.startsWith(".")) return name.endsWith(base);
  return name === base || name.endsWith(`.${base}`);
}

function isInMailDomain(address: string, base: string): boolean {
  if (base.includes("@")) return address === base;
  return address.endsWith(base === "" || base.startsWith(".") ? base : `@${base}`);
}

/** RFC 5280 §7.1: string type, letter case and spacing do not make a name different. */
function relativeNames(name: Uint8Array): string[] {
  return children(readValue(name)).map((set) =>
    JSON.stringify(
      children(set).map(children).map(([type, value]) => [
        hexOf(type),
        lowerCase(required(value).content).replaceAll("\0", "").replace(/ +/g, " ").trim(),
      ]),
    )
  );
}

function lowerCase(bytes: Uint8Array): string {
  return decodeLatin1(bytes).toLowerCase();
}
