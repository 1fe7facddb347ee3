import { Buffer } from "node:buffer";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";

/** For `interopTest`: running a source file takes the compiler too. */
export const JDK = ["java", "javac"];

interface JdkLogin {
  mechanism: string;
  protocol: string;
  hostname: string;
  user?: string;
  password?: string;
  authzid?: string;
  /** A comma list of `auth`, `auth-int` and `auth-conf`. */
  qop?: string;
  maxBuffer?: number;
  /** More properties for `Sasl.createSaslClient` or `createSaslServer`. */
  properties?: Record<string, string>;
  /** Options of `Krb5LoginModule`, such as `principal`, `useKeyTab`, `keyTab` and `storeKey`. */
  kerberos?: Record<string, string | boolean>;
}

/**
 * A JVM that plays either side of one login at a time, for `await using`. Java's exceptions become
 * rejections. Kerberos needs the system property `java.security.krb5.conf`.
 */
export function startJdkSasl(systemProperties: Record<string, string> = {}) {
  const child = spawn("java", [
    ...["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"],
    ...Object.entries(systemProperties).map(([name, value]) => `-D${name}=${value}`),
    `${import.meta.dirname}/JdkSasl.java`,
  ], { stdio: ["pipe", "pipe", "inherit"] });
  const closed = once(child, "close");
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();

  async function ask(verb: string, argument: Uint8Array | string = "") {
    child.stdin.write(`${verb} ${Buffer.from(argument).toString("base64")}\n`);
    const { value: line = "the JVM ended" } = await lines.next();
    const [status, complete, data] = line.split(" ");
    if (status !== "ok") throw new Error(`JDK: ${line}`);
    return {
      complete: complete === "true",
      data: data === "-" ? undefined : Buffer.from(data, "base64"),
    };
  }

  async function begin(side: string, login: JdkLogin) {
    const { qop, maxBuffer, properties, kerberos = {}, ...names } = login;
    const settings = [
      ...Object.entries({ ...names, ...properties }),
      ["javax.security.sasl.qop", qop],
      ["javax.security.sasl.maxbuffer", maxBuffer],
      ...Object.entries(kerberos).map(([name, value]) => [`krb5.${name}`, value]),
    ].filter(([, value]) => value !== undefined);
    await ask(side, settings.map((pair) => pair.join("=")).join("\n"));
    return {
      /** A client's initial response, if its mechanism has one. */
      initial: async () => (await ask("initial")).data,
      /** Evaluates the other side's message, and gives `{ data, complete }`. */
      step: (data?: Uint8Array) => ask("step", data),
      wrap: async (data: Uint8Array) => (await ask("wrap", data)).data!,
      unwrap: async (data: Uint8Array) => (await ask("unwrap", data)).data!,
      /** A negotiated property by its last word, such as `qop` or `rawsendsize`. */
      property: async (name: string) =>
        (await ask("property", `javax.security.sasl.${name}`)).data?.toString(),
      /** Whom a server let in. */
      authzid: async () => (await ask("authzid")).data?.toString(),
    };
  }

  return {
    client: (login: JdkLogin) => begin("client", login),
    server: (login: JdkLogin) => begin("server", login),
    async [Symbol.asyncDispose]() {
      child.stdin.end();
      await closed;
    },
  };
}
