import assert from "node:assert/strict";
import { freePort } from "../../scripts/support/ports.ts";
import { launch } from "./daemon.ts";
import { run } from "./programs.ts";
import { tempDir } from "./temp.ts";

/** What `startKdc` needs, for `interopTest`. */
export const KDC_PROGRAMS = ["krb5kdc", "kdb5_util", "kadmin.local", "kinit", "klist"];
export const ENCRYPTION_TYPES = [
  "aes128-cts-hmac-sha1-96",
  "aes256-cts-hmac-sha1-96",
  "aes128-cts-hmac-sha256-128",
  "aes256-cts-hmac-sha384-192",
];
const PORT_ATTEMPTS = 5;

/** MIT's KDC on loopback, for `await using`. Name services `NAME/localhost`: no DNS is asked. */
export async function startKdc(realm = "EXAMPLE.TEST") {
  await using stack = new AsyncDisposableStack();
  const dir = stack.use(await tempDir());
  const config = `${dir.path}/krb5.conf`;
  const env = { KRB5_CONFIG: config, KRB5_KDC_PROFILE: config, KRB5CCNAME: `${dir.path}/none` };
  const must = async (program: string, args: string[], options = {}) => {
    const { code, output } = await run(program, args, { env, ...options });
    assert.equal(code, 0, output);
    return output;
  };
  const configure = () => dir.write("krb5.conf", profile(realm, dir.path, freePort()));
  await configure();
  await must("kdb5_util", ["create", "-s", "-P", "master"]);
  // Another test may take the port between our look and the KDC's bind.
  for (let attempt = 1;; attempt++) {
    try {
      const daemon = await launch("krb5kdc", ["-n"], /commencing operation/, env);
      stack.defer(() => daemon.stop("SIGKILL"));
      break;
    } catch (error) {
      if (attempt === PORT_ATTEMPTS) throw error;
      await configure();
    }
  }

  /** Runs kadmin commands, whose failures show only in what it prints. */
  const admin = async (...commands: string[]) => {
    const output = await must("kadmin.local", [], { input: `${commands.join("\n")}\n` });
    assert.doesNotMatch(output, / while |usage:|does not exist|Unknown request/i);
  };
  let caches = 0;
  const owned = stack.move();
  return {
    realm,
    dir,
    /** For a client that has no ticket. */
    env,
    admin,
    /** As `host:port`. */
    address: /kdc = (127\S+)/.exec(await Deno.readTextFile(config))![1],
    addUsers: (passwords: Record<string, string>) =>
      admin(...Object.entries(passwords).map(([name, pw]) => `addprinc -pw ${pw} ${name}`)),
    addServices: (...names: string[]) => admin(...names.map((name) => `addprinc -nokey ${name}`)),
    /** Gives services new keys, appends them to the named keytab, and returns its path. */
    async newKeys(keytab: string, services: string[], type = ENCRYPTION_TYPES[1]) {
      const path = `${dir.path}/${keytab}`;
      await admin(...services.flatMap((name) => [
        `setstr ${name} session_enctypes ${type}`,
        `ktadd -k ${path} -e ${type}:normal ${name}`,
      ]));
      return path;
    },
    /** Logs in to a new ticket cache, and returns the environment for a client that uses it. */
    async kinit(user: string, password: string, ...flags: string[]) {
      const own = { ...env, KRB5CCNAME: `FILE:${dir.path}/cache-${++caches}` };
      await must("kinit", [...flags, user], { env: own, input: `${password}\n` });
      return own;
    },
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

function profile(realm: string, folder: string, port: number) {
  return `
[libdefaults]
  default_realm = ${realm}
  dns_lookup_kdc = false
  dns_lookup_realm = false
  dns_canonicalize_hostname = false
  rdns = false
  qualify_shortname = ""
  udp_preference_limit = 1
[domain_realm]
  localhost = ${realm}
[kdcdefaults]
  kdc_listen = ""
  kdc_tcp_listen = 127.0.0.1:${port}
[realms]
  ${realm} = {
    kdc = 127.0.0.1:${port}
    database_name = ${folder}/principal
    max_renewable_life = 7d
    key_stash_file = ${folder}/stash
    supported_enctypes = aes128-cts-hmac-sha1-96:normal
  }
[logging]
  kdc = STDERR
  default = FILE:${folder}/admin.log
`;
}
