/** RFC 5802 §5.1. */
export function encodeSaslName(name: string): string {
  return name.replace(/[,=]/g, (character) => character === "," ? "=2C" : "=3D");
}

/** The opening of a SCRAM or OAUTHBEARER message (RFC 5801 §4). */
export function formatGs2Header(binding: string, authzid: string): string {
  return `${binding},${authzid && `a=${encodeSaslName(authzid)}`},`;
}
