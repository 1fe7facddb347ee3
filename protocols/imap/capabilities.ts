import { type Command, refusalOf } from "./command.ts";
import type { Session } from "./session.ts";

/** The CAPABILITY response, derived from the rules that the dispatcher enforces. */
export function capabilityData(session: Session): string {
  const names = ["IMAP4rev1", "LITERAL-"];
  for (const command of session.commands.values()) {
    if (command.capabilities && isWithinReach(command, session)) {
      names.push(...command.capabilities(session));
    }
  }
  if (!session.loggedIn && !canUseLogin(session)) names.push("LOGINDISABLED");
  return `CAPABILITY ${names.join(" ")}`;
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
