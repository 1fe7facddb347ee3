import { type Command, refusalOf } from "./command.ts";
import type { Session } from "./session.ts";

/** The CAPABILITY response, derived from the rules that the dispatcher enforces. */
export function capabilityData(session: Session): string {
  const names = ["IMAP4rev1", ...session.offers("IMAP4REV2") ? ["IMAP4rev2"] : [], "LITERAL-"];
  for (const command of session.commands.values()) {
    const { feature, capabilities } = command;
    if (!feature && !capabilities) continue;
    if (!isWithinReach(command, session) || (feature && !session.offers(feature))) continue;
    if (feature) names.push(feature);
    if (capabilities) names.push(...capabilities(session));
  }
  if (!session.loggedIn && !canUseLogin(session)) names.push("LOGINDISABLED");
  return `CAPABILITY ${[...new Set(names)].join(" ")}`;
}

/** Clients do not ask again after SELECT, so what it would allow counts from the login on. */
function isWithinReach(command: Command, session: Session): boolean {
  return session.loggedIn ? command.states.includes("selected") : !refusalOf(command, session);
}

function canUseLogin(session: Session): boolean {
  const login = session.commands.get("LOGIN");
  return login !== undefined && isWithinReach(login, session) &&
    session.options.authenticator.acceptsPasswords(session.client);
}
