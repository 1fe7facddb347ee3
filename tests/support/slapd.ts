import { testCa } from "./certificates.ts";
import { findProgram, run } from "./programs.ts";
import { tempDir } from "./temp.ts";

/** For `interopTest`. Debian's packages are slapd and ldap-utils. */
export const SLAPD_PROGRAMS = ["slapd", "slapadd", "ldapmodify"];

export const SUFFIX = "dc=example,dc=com";
export const ROOT = { dn: `cn=root,${SUFFIX}`, password: "root secret" };
export const SERVICE = { dn: `cn=gumdrop,${SUFFIX}`, password: "service secret" };

export const personDn = (uid: string) => `uid=${uid},ou=people,${SUFFIX}`;

/** One LDIF record. */
export function ldif(dn: string, attributes: Record<string, string | string[] | Uint8Array>) {
  const lines = Object.entries({ dn, ...attributes }).flatMap(([name, values]) =>
    [values].flat().map((value) =>
      /^(changetype|add|replace|delete)$/.test(name)
        ? `${name}: ${value}`
        : `${name}:: ${
          (typeof value === "string" ? new TextEncoder().encode(value) : value).toBase64()
        }`
    )
  );
  return `${lines.join("\n")}\n\n`;
}

export function person(uid: string, userPassword: string, more = {}, dn = personDn(uid)) {
  const mail = `${uid}@example.com`;
  return ldif(dn, {
    objectClass: "inetOrgPerson",
    uid,
    cn: uid,
    sn: uid,
    mail,
    userPassword,
    ...more,
  });
}

export function group(cn: string, member: string[]) {
  return ldif(`cn=${cn},ou=groups,${SUFFIX}`, { objectClass: "groupOfNames", cn, member });
}

const ENTRIES = [
  ldif(SUFFIX, { objectClass: ["dcObject", "organization"], dc: "example", o: "Example" }),
  ...["people", "groups"].map((ou) =>
    ldif(`ou=${ou},${SUFFIX}`, { objectClass: "organizationalUnit", ou })
  ),
  ldif(SERVICE.dn, {
    objectClass: "person",
    cn: "gumdrop",
    sn: "-",
    userPassword: SERVICE.password,
  }),
  person("alice", "wonderland"),
  person("bob", "builder"),
].join("");
const GROUPS = group("admin", [personDn("alice")]) + group("not-admin", [personDn("bob")]);

interface SlapdOptions {
  /** Entries beyond alice (wonderland, in `admin`) and bob (builder, in `not-admin`). */
  entries?: string;
  /** Further global lines of slapd.conf. */
  config?: string;
  /** If false, StartTLS is refused and nothing listens on `tlsPort`. */
  tls?: boolean;
  /** For slapd, such as `KRB5_KTNAME`. */
  env?: Record<string, string>;
}

/** OpenLDAP on loopback, for `await using`: StartTLS on `port`, LDAPS on `tlsPort`, and memberOf. */
export async function startSlapd(
  { entries = "", config = "", tls = true, env = {} }: SlapdOptions = {},
) {
  await using stack = new AsyncDisposableStack();
  const dir = stack.use(await tempDir());
  const ca = await testCa();
  const { caFile, certFile, keyFile } = await ca.writeTo(dir.path);
  const tlsLines = `TLSCACertificateFile ${caFile}
TLSCertificateFile ${certFile}
TLSCertificateKeyFile ${keyFile}`;
  const schemas = ["core", "cosine", "inetorgperson", "nis"];
  const file = await dir.write(
    "slapd.conf",
    `${schemas.map((name) => `include /etc/ldap/schema/${name}.schema`).join("\n")}
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload memberof
${tls ? tlsLines : ""}
${config}
database mdb
dbnosync
suffix "${SUFFIX}"
rootdn "${ROOT.dn}"
rootpw "${ROOT.password}"
directory ${dir.path}
access to attrs=userPassword by * auth
access to * by * read
overlay memberof
`,
  );
  await succeed("slapadd", ["-q", "-f", file], ENTRIES);

  let [port, tlsPort] = freePorts();
  const launchHere = () =>
    launch(file, `ldap://127.0.0.1:${port}${tls ? ` ldaps://127.0.0.1:${tlsPort}` : ""}`, env);
  // Another process may take a port between our choosing it and slapd's binding it.
  let daemon = await launchHere().catch(() => {
    [port, tlsPort] = freePorts();
    return launchHere();
  });
  stack.defer(() => daemon.stop());

  /** Applies LDIF as the root user; a record without a changetype is added. */
  const modify = (changes: string) =>
    succeed(
      "ldapmodify",
      ["-a", "-x", "-H", `ldap://127.0.0.1:${port}`, "-D", ROOT.dn, "-w", ROOT.password],
      changes,
    );
  // The overlay fills in memberOf only for groups that are added while it runs.
  await modify(GROUPS + entries);

  const owned = stack.move();
  return {
    port,
    tlsPort,
    ca,
    caFile,
    dir,
    modify,
    /** slapd's record of connections and operations since it last started. */
    log: () => daemon.log(),
    stop: () => daemon.stop(),
    /** Drops every connection, and comes back with the same ports and data. */
    async restart() {
      await daemon.stop();
      daemon = await launchHere();
    },
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

export type Slapd = Awaited<ReturnType<typeof startSlapd>>;

function freePorts() {
  using first = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  using second = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return [first.addr.port, second.addr.port];
}

async function succeed(program: string, args: string[], input: string) {
  const { code, output } = await run(program, args, { input });
  if (code !== 0) throw new Error(`${program} failed: ${output}`);
}

async function launch(file: string, urls: string, env: Record<string, string>) {
  const child = new Deno.Command(findProgram("slapd")!, {
    args: ["-f", file, "-h", urls, "-d", "stats"],
    env,
    stdout: "null",
    stderr: "piped",
  }).spawn();
  let log = "";
  let running = true;
  const started = Promise.withResolvers<void>();
  const ended = (async () => {
    for await (const text of child.stderr.pipeThrough(new TextDecoderStream())) {
      log += text;
      if (log.includes("slapd starting")) started.resolve();
    }
    running = false;
    await child.status;
    started.reject(new Error(`slapd did not start: ${log}`));
  })();
  await started.promise;
  // It reports its start just before it listens.
  while (running && !await accepts(Number(new URL(urls.split(" ").at(-1)!).port))) {
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
  return {
    log: () => log,
    async stop() {
      if (running) child.kill("SIGTERM");
      running = false;
      await ended;
    },
  };
}

function accepts(port: number) {
  return Deno.connect({ hostname: "127.0.0.1", port }).then((c) => (c.close(), true), () => false);
}
