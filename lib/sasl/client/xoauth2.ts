import { encodeUtf8 } from "../../bytes.ts";
import { bearerAuth, formatPairs } from "./bearer.ts";
import type { ClientMechanism, ClientSteps } from "./mechanism.ts";

/** The forerunner of OAUTHBEARER, which always names the account to open. */
export const xoauth2Client: ClientMechanism = {
  name: "XOAUTH2",
  exposes: "secret",
  usable: ({ credentials: { token, user, authzid } }): boolean =>
    Boolean(token && (authzid || user)),
  // deno-lint-ignore require-yield -- the initial response is also the last
  *start({ credentials }): ClientSteps {
    const user = credentials.authzid || credentials.user || "";
    return { response: encodeUtf8(formatPairs({ user, auth: bearerAuth(credentials) })) };
  },
};
