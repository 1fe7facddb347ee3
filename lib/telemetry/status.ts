import type { Endpoint } from "../net/connection.ts";

export interface CertificateStatus {
  readonly subject: string;
  /** Milliseconds since the epoch. */
  readonly expires: number;
}

export interface ListenerStatus {
  readonly service: string;
  readonly protocol: string;
  readonly transport: string;
  readonly endpoints: readonly Endpoint[];
  /** What is in force, as `gumdrop check` shows it. */
  readonly facts: readonly (readonly [label: string, text: string])[];
  /** Those that it serves at this moment. */
  certificates?(): readonly CertificateStatus[];
}

/** Something that the server depends on, such as a realm or a store. */
export interface Dependency {
  /** Such as `realm staff`. */
  readonly name: string;
  /** False where the server does its job without it, if less well. */
  readonly essential: boolean;
  /** Rejects, with the reason, unless it works now. */
  probe(): Promise<void>;
}

/** What a server knows about itself, for the health service and the manager. */
export class ServerStatus {
  phase: "starting" | "ready" | "draining" = "starting";
  listeners: readonly ListenerStatus[] = [];
  /** By name. */
  readonly dependencies: Map<string, Dependency> = new Map();
}
