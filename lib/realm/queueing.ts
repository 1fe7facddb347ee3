/** What the Authenticator and a realm with a hashing queue tell each other. None of it is public. */
import type { PasswordUse, Refusal, Verdict } from "./realm.ts";

/** How much a login's address looks like a guesser's at this moment, from 0 up. */
export type Suspicion = () => number;

/** The suspicion of an address of which nothing is known: behind one that has logged in. */
export const STRANGER = 0.5;
/** The suspicion from which a login counts as a suspect. */
export const SUSPECT = 1;

export interface RankedUse extends PasswordUse {
  readonly suspicion?: Suspicion;
}

interface TurnedAway extends Refusal {
  readonly countsAsGuess: true;
}

/** A cached password needs no turn, so a full queue must not make guessing at one free. */
export function turnedAway(reason: string): TurnedAway {
  return { kind: "unavailable", reason, countsAsGuess: true };
}

/** Whether the lockout holds this verdict against the client. */
export function countsAsGuess(verdict: Verdict): boolean {
  return verdict.kind === "rejected" || "countsAsGuess" in verdict;
}
