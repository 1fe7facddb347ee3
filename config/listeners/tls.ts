import { OperatorError } from "../../lib/errors.ts";
import type { KeyEntry } from "../../lib/tls/credentials.ts";
import { loadKeystore, loadPemPair, loadTruststore } from "../../lib/tls/keystore.ts";
import { TlsPolicy } from "../../lib/tls/policy.ts";
import type { Assembly } from "../assembly.ts";
import { allParts, Mistake } from "../problems.ts";
import { kebabCase } from "../schema/names.ts";
import { defaulted, optional, type Section, unsupported } from "../schema/properties.ts";
import {
  boolean,
  choice,
  listOf,
  mapOf,
  nonEmpty,
  path,
  secret,
  text,
  timeout,
} from "../schema/values.ts";

const storeFormat = choice(["PKCS12", "JKS", "PEM"], { P12: "PKCS12", PFX: "PKCS12" });
const tlsVersion = choice(["TLSv1.2", "TLSv1.3"], {
  "1.2": "TLSv1.2",
  "1.3": "TLSv1.3",
  "TLS1.2": "TLSv1.2",
  "TLS1.3": "TLSv1.3",
});
const KEYSTORE = ["keystoreFile", "keystorePass", "keystoreFormat"];

export const TLS = {
  secure: defaulted(boolean, "false", "TLS from the first byte. If false, a key enables STARTTLS."),
  certFile: optional(path, "The certificate and its chain, in PEM.", { replaces: KEYSTORE }),
  keyFile: optional(path, "Its private key, in PEM.", { replaces: KEYSTORE }),
  keystoreFile: optional(path, "Keys and certificates in PKCS#12 or JKS.", {
    replaces: ["certFile", "keyFile"],
  }),
  keystorePass: optional(secret, "The keystore's password.", { aliases: ["keystorePassword"] }),
  keystoreFormat: optional(storeFormat, "Never needed: the file's content tells its format."),
  sniHostnames: optional(mapOf(text), "Host name, or `*.` pattern, to keystore alias."),
  sniDefaultAlias: optional(text, "The alias for all other names. Default: the first."),
  needClientAuth: defaulted(boolean, "false", "Refuse clients without a trusted certificate."),
  wantClientAuth: defaulted(boolean, "false", "Ask for a certificate, but do not require one."),
  truststoreFile: optional(path, "Who may issue client certificates: PEM, PKCS#12 or JKS."),
  truststorePass: optional(secret, "Its password.", { aliases: ["truststorePassword"] }),
  truststoreFormat: optional(storeFormat, "Never needed: the file's content tells its format."),
  minTlsVersion: optional(tlsVersion, "The oldest version allowed. Default: TLSv1.2."),
  cipherSuites: optional(nonEmpty(listOf(text, /[\s,:]+/)), "The only suites allowed."),
  namedGroups: unsupported(
    "the runtime's TLS library does not let a server choose its groups, so this cannot be " +
      "enforced; remove the property",
  ),
  connectionTimeout: defaulted(timeout, "60s", "The time allowed for a TLS handshake.", {
    aliases: ["handshakeTimeout"],
  }),
};

type TlsSection = Section<typeof TLS>;

const NEED_A_KEY = [
  "secure",
  "needClientAuth",
  "wantClientAuth",
  "keystorePass",
  "sniHostnames",
  "sniDefaultAlias",
  "truststoreFile",
  "minTlsVersion",
  "cipherSuites",
] as const;

export const HOW_TO_SET_A_KEY = "set cert-file and key-file, or keystore-file";

/** The listener's TLS policy; undefined if it has no key, and so no TLS. */
export async function loadTlsPolicy(
  section: TlsSection,
  assembly: Assembly,
): Promise<TlsPolicy | undefined> {
  const { settings } = section;
  const [keys, trusted] = await allParts([
    loadKeys(section, assembly),
    loadTrusted(section, assembly),
  ]);
  if (!keys) {
    const key = NEED_A_KEY.find((key) => settings[key]);
    if (!key) return undefined;
    throw new Mistake(section.originOf(key), `${kebabCase(key)} needs a key: ${HOW_TO_SET_A_KEY}`);
  }
  const clientAuth = settings.needClientAuth ? "need" : settings.wantClientAuth ? "want" : "none";
  if (trusted && clientAuth === "none") {
    assembly.problems.warn(
      section.originOf("truststoreFile"),
      "a listener with this truststore asks for no certificate; set need-client-auth or want-client-auth",
    );
  }
  const { sniHostnames, sniDefaultAlias, cipherSuites, minTlsVersion: minVersion = "TLSv1.2" } =
    settings;
  return new TlsPolicy({
    keys,
    sniHostnames,
    sniDefaultAlias,
    clientAuth,
    trusted,
    cipherSuites,
    minVersion,
  });
}

function loadKeys(
  { settings, originOf }: TlsSection,
  assembly: Assembly,
): Promise<KeyEntry[] | undefined> {
  const { keystoreFile, keystorePass = "", certFile, keyFile } = settings;
  const load = (): Promise<KeyEntry[]> | undefined => {
    if (keystoreFile && (certFile || keyFile)) {
      throw new OperatorError("set keystore-file, or cert-file and key-file, but not both");
    }
    if (keystoreFile) return loadKeystore(keystoreFile, keystorePass);
    if (certFile && keyFile) return loadPemPair(certFile, keyFile);
    if (certFile || keyFile) throw new OperatorError("cert-file and key-file go together");
    return undefined;
  };
  const at = originOf(keystoreFile ? "keystoreFile" : keyFile ? "keyFile" : "certFile");
  const source = JSON.stringify(["keys", keystoreFile, keystorePass, certFile, keyFile]);
  return assembly.problems.blame(at, () => assembly.once(source, load));
}

function loadTrusted(
  { settings: { truststoreFile: file, truststorePass: password }, originOf }: TlsSection,
  assembly: Assembly,
): Promise<Uint8Array[]> | undefined {
  if (!file) return undefined;
  const source = JSON.stringify(["truststore", file, password]);
  return assembly.problems.blame(
    originOf("truststoreFile"),
    () => assembly.once(source, () => loadTruststore(file, password)),
  );
}
