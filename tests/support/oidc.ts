import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";

export const AUDIENCE = "https://mail.example.com";
/** How Gumdrop is registered at the provider. The secret needs form-encoding. */
export const CLIENT = { "client-id": "gumdrop", "client-secret": "s3:cret+with %/ odd=signs" };

/** An HTTP server on loopback, for `await using`. */
export async function serveHttp(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    async [Symbol.asyncDispose]() {
      const closed = new Promise((resolve) => server.close(resolve));
      server.closeAllConnections();
      await closed;
    },
  };
}

/** npm's oidc-provider on loopback, for `await using`. Every account exists. */
export async function startOidc() {
  const { default: Provider } = await import("oidc-provider");
  const state = { down: false };
  const http = await serveHttp((request, response) =>
    state.down ? response.writeHead(503).end() : answer(request, response)
  );
  const key = generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
  const provider = new Provider(http.url, {
    jwks: { keys: [key.export({ format: "jwk" })] },
    clientDefaults: { id_token_signed_response_alg: "ES256" },
    clients: [
      {
        client_id: CLIENT["client-id"],
        client_secret: CLIENT["client-secret"],
        grant_types: [],
        response_types: [],
      },
      { client_id: "mua", client_secret: "mua", redirect_uris: ["https://mua.example/done"] },
    ],
    cookies: { keys: ["test"] },
    ttl: { AccessToken: 600, Grant: 600, IdToken: 600, RefreshToken: 600 },
    features: {
      devInteractions: { enabled: false },
      introspection: { enabled: true, allowedPolicy: () => true },
    },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
  });
  const answer = provider.callback();
  const client = await provider.Client.find("mua");
  const grantTo = async (accountId: string) => ({
    accountId,
    client,
    gty: "authorization_code",
    grantId: await new provider.Grant({ accountId, clientId: "mua" }).save(),
  });
  return Object.assign(state, http, {
    /** An access token, as the provider issues it once the user has consented. */
    async token(user: string, { format = "jwt", scope = "mail", audience = AUDIENCE } = {}) {
      const token = new provider.AccessToken({ ...await grantTo(user), scope });
      token.resourceServer = new provider.ResourceServer(audience, {
        audience,
        scope,
        accessTokenFormat: format,
        jwt: { sign: { alg: "ES256" } },
      });
      return await token.save() as string;
    },
    refreshToken: async (user: string) =>
      await new provider.RefreshToken({ ...await grantTo(user), scope: "mail" }).save(),
    revoke: async (token: string) => await (await provider.AccessToken.find(token)).destroy(),
  });
}
