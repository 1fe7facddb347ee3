import type { Key } from "../key.ts";
import type { PrincipalName } from "../principal.ts";

/** A ticket, and what its holder knows of it. Times are the KDC's, in ms since the epoch. */
export interface Ticket {
  readonly client: PrincipalName;
  readonly service: PrincipalName;
  readonly encoded: Uint8Array;
  readonly sessionKey: Key;
  readonly startTime: number;
  readonly endTime: number;
  /** Zero unless it can be renewed. */
  readonly renewUntil: number;
}

/** The service of the realm `from` that gives tickets good in the realm `to` (RFC 4120 §7.3). */
export function grantingService(from: string, to: string = from): PrincipalName {
  return { components: ["krbtgt", to], realm: from };
}

/** Whether it has more than half of its life left. After that, it is time to look for another. */
export function isFresh({ startTime, endTime }: Ticket, now: number): boolean {
  return now < (startTime + endTime) / 2;
}
