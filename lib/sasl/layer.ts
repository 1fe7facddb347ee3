/** What a security layer adds to the bytes that follow a login (RFC 4422 §3.7). */
export type Protection = "none" | "integrity" | "privacy";

/** A negotiated security layer. Its methods throw a `SaslError`, after which it is useless. */
export interface SecurityLayer {
  /** What it adds. */
  readonly protection: "integrity" | "privacy";
  /** The most bytes that one `wrap` may be given, so that the peer can take the result. */
  readonly maxWrapInput: number;
  /** The largest buffer that the peer was told it may send. */
  readonly maxReceiveSize: number;
  /** Protects one buffer, without the length that frames it. */
  wrap(data: Uint8Array): Uint8Array;
  /** Checks and opens the peer's next buffer. */
  unwrap(buffer: Uint8Array): Uint8Array;
  /** Forgets the keys. */
  dispose?(): void;
}

/** Which layers one side will agree to. */
export interface LayerOptions {
  /** Most wanted first. Default: only `none`. */
  readonly protections?: readonly Protection[];
  /** The largest protected buffer to take. Default: 65,536. */
  readonly maxReceiveSize?: number;
}

export const DEFAULT_MAX_RECEIVE_SIZE = 65_536;
