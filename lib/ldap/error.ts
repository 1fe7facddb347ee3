/** The result codes that a client which binds and searches can meet (RFC 4511 §4.1.9). */
export const ResultCode = {
  success: 0,
  operationsError: 1,
  protocolError: 2,
  timeLimitExceeded: 3,
  sizeLimitExceeded: 4,
  authMethodNotSupported: 7,
  strongerAuthRequired: 8,
  referral: 10,
  adminLimitExceeded: 11,
  confidentialityRequired: 13,
  saslBindInProgress: 14,
  undefinedAttributeType: 17,
  inappropriateMatching: 18,
  constraintViolation: 19,
  noSuchObject: 32,
  invalidDNSyntax: 34,
  inappropriateAuthentication: 48,
  invalidCredentials: 49,
  insufficientAccessRights: 50,
  busy: 51,
  unavailable: 52,
  unwillingToPerform: 53,
  other: 80,
} as const;

const MAX_QUOTED_CHARACTERS = 300;

/** How the server says that an operation ended. */
export interface LdapResult {
  readonly resultCode: number;
  readonly diagnostic: string;
  readonly referrals: readonly string[];
}

/** A failed operation. */
export class LdapError extends Error {
  override name = "LdapError";
  /** Absent when the operation got no answer: the network, TLS, a time limit or bad bytes. */
  readonly resultCode: number | undefined;
  /** The server's own words, as sent. */
  readonly diagnostic: string;
  /** Where the server says to ask instead. */
  readonly referrals: readonly string[];

  constructor(what: string, result?: LdapResult, options?: ErrorOptions) {
    super(result ? `${what}: ${describeResult(result)}` : what, options);
    this.resultCode = result?.resultCode;
    this.diagnostic = result?.diagnostic ?? "";
    this.referrals = result?.referrals ?? [];
  }
}

/** On one short line, whatever the server sent. Active Directory ends its text with a NUL. */
export function describeResult({ resultCode, diagnostic, referrals }: LdapResult): string {
  const name = Object.entries(ResultCode).find(([, code]) => code === resultCode)?.[0] ?? "result";
  const words = [diagnostic, ...referrals].join(" ").slice(0, MAX_QUOTED_CHARACTERS)
    .replace(/\p{Cc}+/gu, " ").trim();
  return `${name} (${resultCode})${words && `, ${words}`}`;
}
