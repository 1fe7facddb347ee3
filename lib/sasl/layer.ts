import { SaslError } from "./error.ts";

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
  /** The largest protected buffer to take, at least 100. Default: 65,536. */
  readonly maxReceiveSize?: number;
}

export const DEFAULT_MAX_RECEIVE_SIZE = 65_536;
/** Leaves room for data behind what any built-in layer adds. */
const MIN_RECEIVE_SIZE = 100;
const PROTECTIONS: readonly Protection[] = ["none", "integrity", "privacy"];

/** Throws a `SaslError`. Unchecked, a misspelt layer would be skipped, and `NaN` would be no cap. */
export function checkLayerOptions(options: LayerOptions): void {
  const { protections = ["none"], maxReceiveSize = DEFAULT_MAX_RECEIVE_SIZE } = options;
  if (protections.length === 0 || !protections.every((each) => PROTECTIONS.includes(each))) {
    throw new SaslError(`protections must list one or more of ${PROTECTIONS.join(", ")}`);
  }
  if (!Number.isInteger(maxReceiveSize) || maxReceiveSize < MIN_RECEIVE_SIZE) {
    throw new SaslError(`maxReceiveSize must be a whole number, at least ${MIN_RECEIVE_SIZE}`);
  }
}
