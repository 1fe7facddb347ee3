/** Where a protocol's service name is not its own (RFC 5034 §4, RFC 4559 §4.1). */
const SERVICE_NAMES: ReadonlyMap<string, string> = new Map([["pop3", "pop"], ["http", "HTTP"]]);

/** RFC 4120 §6.2. */
export interface PrincipalName {
  readonly components: readonly string[];
  readonly realm: string;
}

/** As people write it: `imap/mail.example.com@EXAMPLE.COM`. */
export function formatPrincipal({ components, realm }: PrincipalName): string {
  return `${components.join("/")}@${realm}`;
}

export function samePrincipal(a: PrincipalName, b: PrincipalName): boolean {
  return a.realm === b.realm && a.components.length === b.components.length &&
    a.components.every((component, index) => component === b.components[index]);
}

export function serviceName(protocol: string): string {
  return SERVICE_NAMES.get(protocol) ?? protocol;
}
