/** A token that is refused. The message is for the log, and quotes no text of the peer's. */
export class KerberosError extends Error {
  override name = "KerberosError";
}
