/** A SASL exchange or security layer that cannot go on. The message quotes no secret. */
export class SaslError extends Error {
  /** Always `SaslError`. */
  override name = "SaslError";
}
