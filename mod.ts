/**
 * Gumdrop as a library. Everything exported here keeps working in every later release.
 *
 * @module
 */

export { VERSION } from "./lib/version.ts";
