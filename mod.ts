/**
 * Gumdrop as a library: embed the server, secure a protocol of your own, or talk to other servers.
 * Everything exported here keeps working in every later release.
 *
 * ```ts
 * import { serve } from "@gumdrop/gumdrop";
 *
 * await using server = await serve({
 *   service: { type: "health", addresses: "127.0.0.1", port: 0 },
 * });
 * console.log(server.port("health"));
 * ```
 *
 * @module
 */

export { VERSION } from "./lib/version.ts";

export { serve, type Server } from "./config/serve.ts";
export { ConfigError } from "./config/problems.ts";
export type { Config } from "./config/types.ts";
export type { HttpCredentials, HttpLogIn, ServeOptions } from "./config/serve_options.ts";
export type { OpenListener } from "./config/server.ts";
export type { Transport } from "./config/components.ts";
export type { Endpoint } from "./lib/net/connection.ts";
export type { ErrorCategory, SecurityEvent, SecurityEventType } from "./lib/telemetry/events.ts";
export type { LogFields, LogLevel, LogRecord, LogSink } from "./lib/telemetry/logger.ts";
export { KerberosAcceptor } from "./lib/kerberos/acceptor.ts";

export * from "./limiter.ts";
export * from "./realm.ts";
export * from "./sasl.ts";

export { SmtpClient } from "./protocols/smtp/client/client.ts";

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
