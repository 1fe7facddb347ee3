import { freePorts } from "../../scripts/support/ports.ts";
import { testCa } from "./certificates.ts";
import { findProgram, run } from "./programs.ts";
import { PASSWORDS } from "./server.ts";
import { dial } from "./sockets.ts";
import { tempDir } from "./temp.ts";

export const DOVECOT_PROGRAMS = ["dovecot", "/usr/lib/dovecot/imap", "/usr/lib/dovecot/pop3"];

interface DovecotOptions {
  /** Offers STARTTLS with the test CA's certificate, and listens on the two TLS ports. */
  tls?: boolean;
  /** Names and passwords. Default: those of `PASSWORDS`. */
  users?: Record<string, string>;
  /** Further lines of dovecot.conf. */
  config?: string;
}

/** Dovecot on loopback, for `await using`. Folder names have `/` between levels, as ours do. */
export async function startDovecot(options: DovecotOptions = {}) {
  const { tls = false, users = PASSWORDS, config = "" } = options;
  await using stack = new AsyncDisposableStack();
  const dir = stack.use(await tempDir());
  const mailPath = `${dir.path}/mail`;
  const accounts = await systemAccounts();
  await Deno.chmod(dir.path, 0o755);
  await Deno.mkdir(mailPath);
  await Deno.chown(mailPath, accounts.uid, accounts.gid);
  const entries = Object.entries(users).map(([name, password]) => `${name}:{PLAIN}${password}\n`);
  await Deno.chmod(await dir.write("passwd", entries.join("")), 0o644);
  const pem = tls ? await (await testCa()).writeTo(dir.path) : undefined;

  async function launchOnFreePorts() {
    const [imapPort, imapsPort, pop3Port, pop3sPort] = freePorts(4);
    const ports = { imapPort, imapsPort, pop3Port, pop3sPort };
    const text = configuration(dir.path, accounts, ports, pem) + config;
    return { ports, stop: await launch(await dir.write("dovecot.conf", text), ports.imapPort) };
  }
  // Another process may take a port between our choosing it and Dovecot's binding it.
  const { ports, stop } = await launchOnFreePorts().catch(launchOnFreePorts);
  stack.defer(stop);

  const owned = stack.move();
  return {
    ...ports,
    dir,
    /** Holds one Maildir for each user, under the user's name. */
    mailPath,
    caFile: pem?.caFile,
    log: () => Deno.readTextFile(`${dir.path}/dovecot.log`),
    /** Ends the server and keeps its files. */
    stop,
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

export type Dovecot = Awaited<ReturnType<typeof startDovecot>>;

/** Dovecot refuses to do any of its work as root, so root lends it the package's accounts. */
async function systemAccounts() {
  if (Deno.uid() === 0) {
    return { login: "dovenull", internal: "dovecot", group: "dovecot", uid: 65534, gid: 65534 };
  }
  const name = async (flag: string) => (await run("id", [flag])).stdout.trim();
  const [user, group] = [await name("-un"), await name("-gn")];
  return { login: user, internal: user, group, uid: Deno.uid()!, gid: Deno.gid()! };
}

function configuration(path, accounts, ports, pem) {
  const login = (protocol: string) =>
    `service ${protocol}-login {
  chroot =
  inet_listener ${protocol} {
    port = ${ports[`${protocol}Port`]}
  }
  inet_listener ${protocol}s {
    port = ${pem ? ports[`${protocol}sPort`] : 0}
  }
}`;
  return `base_dir = ${path}/run
state_dir = ${path}/state
log_path = ${path}/dovecot.log
listen = 127.0.0.1
protocols = imap pop3
default_login_user = ${accounts.login}
default_internal_user = ${accounts.internal}
default_internal_group = ${accounts.group}
${pem ? `ssl_cert = <${pem.certFile}\nssl_key = <${pem.keyFile}` : "ssl = no"}
disable_plaintext_auth = no
auth_mechanisms = plain login
auth_failure_delay = 0
first_valid_uid = 1
mail_location = maildir:${path}/mail/%u
mail_fsync = never
mail_max_userip_connections = 0
import_environment = TZ
namespace inbox {
  inbox = yes
  separator = /
}
passdb {
  driver = passwd-file
  args = ${path}/passwd
}
userdb {
  driver = static
  args = uid=${accounts.uid} gid=${accounts.gid} home=${path}/mail/%u
}
service anvil {
  chroot =
  unix_listener anvil-auth-penalty {
    mode = 0
  }
}
${login("imap")}
${login("pop3")}
`;
}

/** Resolves, once the server greets, with the function that stops it. */
async function launch(file: string, port: number) {
  const child = new Deno.Command(findProgram("dovecot")!, {
    args: ["-F", "-c", file],
    env: { TZ: "UTC" },
    stdin: "null",
    stdout: "null",
    stderr: "piped",
  }).spawn();
  let running = true;
  const ended = child.output().finally(() => running = false);
  async function stop() {
    if (running) child.kill("SIGTERM");
    running = false;
    await ended;
  }
  const deadline = Date.now() + 60_000;
  while (running && Date.now() < deadline) {
    if (await greets(port).catch(() => false)) return stop;
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
  await stop();
  throw new Error(`Dovecot did not start: ${new TextDecoder().decode((await ended).stderr)}`);
}

async function greets(port: number) {
  await using talker = await dial(port);
  return /Dovecot.* ready/.test(await talker.line() ?? "");
}
