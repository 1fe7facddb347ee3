import { encodeUtf8 } from "../../bytes.ts";
import { bearerAuth, formatPairs, withoutControls } from "./bearer.ts";
import { formatGs2Header } from "./gs2.ts";
import type { ClientMechanism, ClientSteps } from "./mechanism.ts";

/** RFC 7628. A challenge after the token is a refusal, which an abort may answer (§3.2.3). */
export const oauthBearerClient: ClientMechanism = {
  name: "OAUTHBEARER",
  exposes: "secret",
  usable: ({ credentials }): boolean => Boolean(credentials.token),
  // deno-lint-ignore require-yield -- the initial response is also the last
  *start({ credentials, hostname, port }): ClientSteps {
    // §3.1: the header is the only place for a user's name, and many servers need one.
    const name = withoutControls("user name", credentials.authzid || credentials.user || "");
    const pairs = { host: hostname, port: port?.toString(), auth: bearerAuth(credentials) };
    return { response: encodeUtf8(`${formatGs2Header("n", name)}\x01${formatPairs(pairs)}`) };
  },
};
