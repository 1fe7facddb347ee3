import type { Logger } from "./logger.ts";
import { Roster } from "./roster.ts";

export type SecurityEventType =
  | "AUTH_SUCCESS"
  | "AUTH_FAILURE"
  | "AUTH_LOCKED"
  | "CONNECTION_REJECTED";

export type ErrorCategory =
  | "RATE_LIMITED"
  | "AUTHENTICATION_FAILED"
  | "AUTHORIZATION_DENIED"
  | "TLS_ERROR";

export interface SecurityEvent {
  readonly type: SecurityEventType;
  readonly category?: ErrorCategory;
  readonly service: string;
  readonly address: string;
  /** Ties the event to the other log lines of its connection. */
  readonly connection?: string;
  readonly user?: string;
  readonly mechanism?: string;
  /** The true reason, which may be more than the client was told. Never a secret. */
  readonly reason?: string;
}

/** The one place that security events pass through. */
export class SecurityEvents {
  /** The connections that the events are about. */
  readonly roster: Roster = new Roster();
  readonly #subscribers = new Set<(event: SecurityEvent) => void>();

  constructor(private readonly log: Logger) {}

  /** The subscriber must not throw. */
  subscribe(subscriber: (event: SecurityEvent) => void): Disposable {
    this.#subscribers.add(subscriber);
    return { [Symbol.dispose]: (): void => void this.#subscribers.delete(subscriber) };
  }

  emit(event: SecurityEvent): void {
    const { type, ...details } = event;
    if (type === "AUTH_SUCCESS" && event.connection && event.user) {
      this.roster.loggedIn(event.connection, event.user);
    }
    for (const subscriber of this.#subscribers) subscriber(event);
    const fields = { event: type, ...details };
    if (type === "AUTH_SUCCESS") this.log.info(type, fields);
    else this.log.warn(type, fields);
  }
}
