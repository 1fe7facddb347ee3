import { decodeUtf8, NO_BYTES } from "../bytes.ts";
import { mapPrincipal } from "../kerberos/mapping.ts";
import type { Verdict } from "../realm/realm.ts";
import { type Exchange, malformed, type Mechanism, type Obstacle } from "./mechanism.ts";

/** RFC 4752 §3.3. */
const NO_SECURITY_LAYER = 1;
/** The layers on offer and a buffer size of zero. Some clients echo it, so it offers no more. */
const LAYER_OFFER = [NO_SECURITY_LAYER, 0, 0, 0];
const NO_KEYTAB = "the listener has no gssapi-keytab";

/** Kerberos V5 (RFC 4752 §3.2). It has no security layer: TLS protects the session. */
export const gssapi: Mechanism = {
  name: "GSSAPI",
  exposes: "nothing",
  obstacle({ kerberos, protocol, realm }): Obstacle | undefined {
    const why = kerberos ? kerberos.obstacle(protocol) : NO_KEYTAB;
    if (why) return { why };
    if (realm.mapKerberosPrincipal || realm.userExists) return undefined;
    return { why: "the realm cannot look users up" };
  },
  async *start({ kerberos, protocol, realm }, initial): Exchange {
    if (!kerberos) return { kind: "unavailable", reason: NO_KEYTAB };
    const token = initial ?? (yield NO_BYTES);
    const result = await kerberos.accept(protocol, token, { awaitsWrap: true });
    if (result.kind !== "accepted") return result;
    const { client, reply, context } = result;
    if (reply && (yield reply).length > 0) return malformed("data after the last context token");

    const choice = context.unwrap(yield context.wrap(Uint8Array.from(LAYER_OFFER)))?.message;
    if (!choice) return { kind: "rejected", reason: "the choice of layer is not authentic" };
    if (choice.length < LAYER_OFFER.length) return malformed("the choice of layer is too short");
    // The buffer size means nothing without a layer, so one that is not zero is let pass.
    if (choice[0] !== NO_SECURITY_LAYER) {
      return { kind: "rejected", reason: "the client chose a layer that was not offered" };
    }
    // Some clients send the C string's terminator along.
    const authzid = decodeUtf8(choice.subarray(LAYER_OFFER.length))?.replace(/\0$/, "");
    if (authzid === undefined || authzid.includes("\0")) return malformed("not a UTF-8 name");
    const user = `${client.name}@${client.realm}`;
    return {
      kind: "claim",
      user,
      authzid: client.local && authzid === client.name ? undefined : authzid,
      secret: user,
      check: (): Promise<Verdict> => mapPrincipal(realm, client),
    };
  },
};
