/**
 * Gumdrop as a library. Everything exported here keeps working in every later release.
 *
 * @module
 */

export { VERSION } from "./lib/version.ts";

export { AuthChain } from "./protocols/http/auth/chain.ts";
export { authenticate, requireRole } from "./protocols/http/auth/middleware.ts";
export type {
  Attempt,
  AuthRequest,
  Challenge,
  HttpMechanism,
} from "./protocols/http/auth/mechanism.ts";
export type { GumdropEnv, Identity, RequestEnv } from "./protocols/http/handler.ts";
export type { LoginFailure } from "./lib/auth/login.ts";
export type { Principal } from "./lib/realm/realm.ts";
