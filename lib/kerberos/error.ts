/** A token or ticket that is refused, or cannot be had. The message quotes no text of the peer's. */
export class KerberosError extends Error {
  /** Always `KerberosError`. */
  override name = "KerberosError";

  /** Makes one. `code` is the KDC's or the server's error code (RFC 4120 §7.5.9), if it sent one. */
  constructor(message: string, readonly code?: number) {
    super(message);
  }
}
