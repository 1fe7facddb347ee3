import { external } from "./external.ts";
import { login } from "./login.ts";
import type { Mechanism } from "./mechanism.ts";
import { plain } from "./plain.ts";
import { scram } from "./scram.ts";

/** Every mechanism, strongest first: the order in which they are offered by default. */
export const MECHANISMS: readonly Mechanism[] = [external, scram("SHA-256"), plain, login];
