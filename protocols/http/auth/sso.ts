import { SessionMechanism } from "./session.ts";
import type { SessionKeeper } from "./session_keeper.ts";

/**
 * One session for all the contexts of a service that name `sso` and have the same realm. They keep
 * none of their own beside it, so a logout in one is a logout in all.
 */
export class SsoMechanism extends SessionMechanism {
  override readonly name: string = "sso";

  constructor(keeper: SessionKeeper) {
    super(keeper);
    if (!keeper.options.shared) throw new TypeError("single sign-on needs a shared session");
  }
}
