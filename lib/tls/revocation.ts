import { OperatorError } from "../errors.ts";
import { allows, type Certificate, isSignedWith, publicKeyOf } from "./certificate.ts";
import { fingerprintOf } from "./credentials.ts";
import { type Crl, serialKey } from "./crl.ts";
import { hexOf } from "./der.ts";
import { formatName } from "./x509_name.ts";

/** RFC 5280 §4.2.1.3. */
const CRL_SIGN = 0x02;

/** What a set of CRLs says of certification paths (RFC 5280 §6.3). */
export class Revocations {
  readonly #byIssuer: ReadonlyMap<string, readonly Crl[]>;
  /** By a CA's fingerprint. Only CAs on a trusted path get here, so no stranger can fill it. */
  readonly #signedBy = new Map<string, readonly Crl[]>();

  constructor(
    private readonly crls: readonly Crl[],
    private readonly anchors: readonly Certificate[],
  ) {
    this.#byIssuer = Map.groupBy(crls, ({ issuer }) => hexOf(issuer));
  }

  /**
   * Throws unless the lists go with the truststore. Those of other CAs pass, as they may be from
   * intermediates that only clients send; `faultOf` checks them then.
   */
  requireAuthentic(): void {
    const issuersOf = ({ issuer }: Crl): Certificate[] =>
      this.anchors.filter(({ subject }) => hexOf(subject) === hexOf(issuer));
    const checkable = this.crls.filter((crl) => issuersOf(crl).length > 0);
    if (this.crls[0] && checkable.length === 0) {
      throw new OperatorError(
        `the CRL is from "${formatName(this.crls[0].issuer)}", which is not in the truststore; ` +
          "add that CA to truststore-file, or the CRL of its root to crl-file",
      );
    }
    for (const crl of checkable) {
      if (issuersOf(crl).some((ca) => this.#listsOf(ca).includes(crl))) continue;
      throw new OperatorError(
        `the CRL of "${formatName(crl.issuer)}" has a wrong or weak signature, ` +
          "or that CA may not sign CRLs",
      );
    }
  }

  /** Why a path whose signatures hold is refused. It runs from an anchor down to the leaf. */
  faultOf(path: readonly Certificate[], now: number): string | undefined {
    if (this.crls.length === 0) return undefined;
    const whole = this.#extended(path);
    for (const [i, certificate] of whole.entries()) {
      const fault = i > 0 && this.#faultUnder(whole[i - 1]!, certificate, now);
      if (fault) return i === whole.length - 1 ? fault : `has an issuer that ${fault}`;
    }
    return undefined;
  }

  /** Standing in the truststore does not save a certificate that a CA there has revoked. */
  #extended(path: readonly Certificate[]): readonly Certificate[] {
    const top = path[0]!;
    if (hexOf(top.issuer) === hexOf(top.subject)) return path;
    const above = this.anchors.find((ca) =>
      !path.includes(ca) && hexOf(ca.subject) === hexOf(top.issuer) &&
      isSignedWith(top, publicKeyOf(ca))
    );
    return above ? this.#extended([above, ...path]) : path;
  }

  #faultUnder(ca: Certificate, certificate: Certificate, now: number): string | undefined {
    if (!this.#byIssuer.has(hexOf(ca.subject))) return undefined;
    const lists = this.#listsOf(ca);
    const serial = serialKey(certificate.serial);
    if (lists.some(({ serials }) => serials.has(serial))) return `is revoked (serial ${serial})`;
    const unknown = `cannot be checked: the CRL of "${formatName(ca.subject)}"`;
    if (lists.length === 0) return `${unknown} is not signed by that CA`;
    const until = currentUntil(lists);
    return now > until ? `${unknown} expired at ${new Date(until).toISOString()}` : undefined;
  }

  #listsOf(ca: Certificate): readonly Crl[] {
    const id = fingerprintOf(ca.der);
    const lists = this.#signedBy.get(id) ??
      (this.#byIssuer.get(hexOf(ca.subject)) ?? [])
        .filter((crl) => allows(ca, CRL_SIGN) && isSignedWith(crl, publicKeyOf(ca)));
    this.#signedBy.set(id, lists);
    return lists;
  }
}

/**
 * When one CA's lists stop telling the whole story. A list for a part of its certificates says
 * nothing of the other parts (RFC 5280 §6.3.3 b), so only a complete one stands in for another.
 */
function currentUntil(lists: readonly Crl[]): number {
  const newest = (scope: string): number =>
    Math.max(
      ...lists.filter((crl) => crl.scope === scope || crl.scope === "")
        .map(({ nextUpdate }) => nextUpdate),
    );
  return Math.min(...[...new Set(lists.map(({ scope }) => scope))].map(newest));
}

/** A line for each CA whose lists are past their next update. */
export function staleCrlWarnings(crls: readonly Crl[], now: number): string[] {
  return [...Map.groupBy(crls, ({ issuer }) => formatName(issuer))].flatMap(([name, lists]) => {
    const until = currentUntil(lists);
    if (now <= until) return [];
    return `the CRL of "${name}" expired at ${new Date(until).toISOString()}, ` +
      "so all of that CA's certificates are refused; put a new one in crl-file";
  });
}
