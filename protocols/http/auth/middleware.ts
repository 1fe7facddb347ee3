import type { Context, MiddlewareHandler } from "hono";
import type { GumdropEnv } from "../handler.ts";
import type { AuthChain } from "./chain.ts";
import { refusal } from "./scheme.ts";

/** Where `authenticate` leaves its chain for `requireRole`. */
const CHAIN = "gumdrop.chain";
type WithChain = Context<{ Variables: { [CHAIN]: AuthChain | undefined } }>;

/** @internal */
export type Middleware = MiddlewareHandler<GumdropEnv>;

/** Hono middleware that runs a chain and sets the variable `identity`. */
export function authenticate(
  chain: AuthChain,
  { required = true }: { readonly required?: boolean } = {},
): Middleware {
  return async (c, next) => {
    (c as unknown as WithChain).set(CHAIN, chain);
    const response = await chain.run(c.req.raw, c.env, required, async (identity) => {
      c.set("identity", identity);
      await next();
      return c.res;
    });
    if (!c.finalized) return response;
    if (response !== c.res) {
      // Or else Hono would lay the old response's cookies over the new one's.
      c.res = undefined;
      c.res = response;
    }
    return undefined;
  };
}

/** Hono middleware that lets through a user who has any of these roles. */
export function requireRole(...roles: [string, ...string[]]): Middleware {
  return async (c, next) => {
    const identity = c.get("identity");
    if (roles.some((role) => identity?.principal.roles.has(role))) return await next();
    const chain = (c as unknown as WithChain).get(CHAIN);
    if (!chain) return refusal(403, "You do not have access to this.");
    return identity
      ? chain.deny(c.env, identity, `lacks the role ${roles.join(" or ")}`)
      : await chain.challenge(c.req.raw, c.env);
  };
}
