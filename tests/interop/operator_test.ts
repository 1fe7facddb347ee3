import assert from "node:assert/strict";
import { once } from "node:events";
import { connect as connectHttp2 } from "node:http2";
import { createServer } from "node:net";
import { setTimeout as pause } from "node:timers/promises";
import { stringify } from "smol-toml";
import { freePort } from "../../scripts/support/ports.ts";
import { testCa, writePair } from "../support/certificates.ts";
import { gumdropServing } from "../support/cli.ts";
import { interopTest, run } from "../support/programs.ts";
import { dialTls } from "../support/sockets.ts";
import { tempDir } from "../support/temp.ts";

async function eventually(what: string, holds: () => unknown) {
  for (let tries = 0; tries < 600; tries++, await pause(100)) if (await holds()) return;
  assert.fail(`never happened: ${what}`);
}

/** A CA that never answers, so that an order stays under way. */
async function silentCa() {
  const visits = [];
  const server = createServer((socket) => visits.push(socket.on("error", () => {})));
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    visits,
    url: `https://127.0.0.1:${server.address().port}/directory`,
    [Symbol.dispose]() {
      for (const socket of visits) socket.destroy();
      server.close();
    },
  };
}

interopTest("one process through a keystore swap, a reload and a stop", ["openssl"], async () => {
  await using dir = await tempDir();
  using acme = await silentCa();
  const ca = await testCa();
  async function installKeystore(name: string) {
    await writePair(dir.path, "next", await ca.issueServer([name, "localhost", "127.0.0.1"]));
    const args =
      "pkcs12 -export -in next.pem -inkey next-key.pem -passout pass:secret -out next.p12";
    assert.equal((await run("openssl", args.split(" "), { cwd: dir.path })).code, 0);
    await Deno.rename(`${dir.path}/next.p12`, `${dir.path}/keys.p12`);
  }
  const secure = {
    "addresses": "127.0.0.1",
    "port": 0,
    "secure": true,
    "keystore-file": "keys.p12",
    "keystore-pass": "secret",
  };
  const challengePort = freePort();
  const configure = (user: string) =>
    dir.write(
      "gumdrop.toml",
      stringify({
        "realm": { user: [{ name: user, password: "pw" }] },
        "mailbox-factory": { "base-directory": "mail" },
        "telemetry-config": { "exporter-type": "file", "file-traces-path": "traces" },
        "acme": {
          "domains": ["mail.example"],
          "accept-terms": true,
          "directory-url": acme.url,
          "challenge-port": challengePort,
          "challenge-addresses": "127.0.0.1",
        },
        "service": [
          { type: "imap", ...secure, "rate-limit": "9999/1s", "max-auth-failures": 9999 },
          { type: "http", ...secure, context: [{ path: "/", app: "whoami" }] },
        ],
      }),
    );
  await installKeystore("first.example");
  await using server = await gumdropServing([await configure("ann")]);
  const [imap, https] = [...server.stdout.matchAll(/127\.0\.0\.1:(\d+)/g)].map(([, port]) => +port);
  async function logsIn(name: string) {
    await using client = await dialTls(imap, { ca: ca.caPem });
    await client.sendRaw(`a LOGIN ${name} pw\r\n`);
    return /a OK/.test(String(await client.until(/^a /)));
  }
  await eventually("an order", () => acme.visits.length > 0);
  assert.ok(await logsIn("ann"));

  await configure("bob");
  Deno.kill(server.pid, "SIGHUP");
  await eventually("the reload", async () => !await logsIn("ann"));
  assert.ok(await logsIn("bob"));

  await dir.write("gumdrop.toml", "[[service");
  Deno.kill(server.pid, "SIGHUP");
  await installKeystore("second.example");
  await eventually("the swap", async () => {
    const { output } = await run("openssl", ["s_client", "-connect", `127.0.0.1:${imap}`], {
      input: "",
    });
    return /subject=.*second\.example/.test(output);
  });

  assert.ok(await logsIn("bob"));

  const session = connectHttp2(`https://localhost:${https}`, { ca: ca.caPem, host: "127.0.0.1" });
  await once(session.request({ ":path": "/" }).end().resume(), "end");
  const goodbye = once(session, "goaway");
  const { code, stderr } = await server.stop();
  assert.equal((await goodbye)[0], 0);
  session.destroy();
  assert.equal(code, 0, stderr);
  assert.equal(stderr.match(/TLS keys reloaded/g).length, 2, "one for each listener");
  assert.match(stderr, /configuration not reloaded.*gumdrop\.toml/);
  assert.doesNotMatch(stderr, /needs a restart|cannot get a certificate/);
  assert.equal(acme.visits.length, 1);
  const traces = await Deno.readTextFile(`${dir.path}/traces`);
  assert.equal(new Set(traces.match(/service\.instance\.id[^}]*/g)).size, 1);
});
