import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { freePort } from "../../scripts/support/ports.ts";
import { eventually } from "../lib/net/fixture.ts";
import { findProgram, interopTest, run } from "../support/programs.ts";
import { PASSWORDS, startServer, testService, testUsers } from "../support/server.ts";
import { dial } from "../support/sockets.ts";

const PROXY = "127.0.0.9";
const BLOCKED = "127.0.0.66";
const ALICE = `alice:${PASSWORDS.alice}`;

interopTest("behind HAProxy, the client is judged", ["haproxy", "curl"], async (t) => {
  const relayed = { "proxy-protocol-from": PROXY, "blocked-networks": BLOCKED };
  const context = [{ path: "/", app: "whoami", constraint: [{ paths: "/*", roles: "*" }] }];
  const dataPort = freePort(PROXY);
  await using server = await startServer({
    "realm": { user: await testUsers() },
    "mailbox-factory": { "base-directory": "mail" },
    "service": [
      testService("smtp", { ...relayed, "local-domain": "example.com" }),
      testService("imap", relayed),
      testService("anonymous-ftp", {
        ...relayed,
        "root-directory": "files",
        "pasv-min-port": dataPort,
        "pasv-max-port": dataPort,
      }),
      testService("http", {
        context,
        "blocked-networks": BLOCKED,
        "listener": [
          { "port": 0, "secure": true, "proxy-protocol-from": PROXY },
          { "port": 0, "forwarded-for-from": PROXY, "rate-limit": "8/1h" },
        ],
      }),
    ],
  }, { "files/note.txt": "noted" });
  const routes = {
    smtp: [server.port("smtp", "starttls"), "send-proxy"],
    imap: [server.port("imap", "tls"), "send-proxy-v2 proxy-v2-options crc32c,unique-id"],
    ftp: [server.port("ftp", "starttls"), "send-proxy-v2"],
    https: [server.port("http", "tls"), "send-proxy"],
    http: [server.port("http", "plain"), ""],
  };
  const ports = {};
  let config = "global\n maxconn 50\n nbthread 1\ndefaults\n timeout connect 30s\n";
  config += `listen data\n bind ${PROXY}:${dataPort}\n`;
  config += ` server gumdrop 127.0.0.1 source ${PROXY} send-proxy-v2\n`;
  for (const [name, [port, options]] of Object.entries(routes)) {
    do ports[name] = freePort(PROXY); while (config.includes(`:${ports[name]}\n`));
    config += `listen ${name}\n bind ${PROXY}:${ports[name]}\n`;
    config += ` server gumdrop 127.0.0.1:${port} source ${PROXY} ${options}\n`;
  }
  const cwd = server.dir.path;
  config += " mode http\n option forwardfor\n http-request set-header X-Forwarded-Proto https\n";
  await server.dir.write("haproxy.cfg", `${config}listen ready\n bind unix@${cwd}/ready\n`);
  await using _haproxy = new Deno.Command(findProgram("haproxy"), {
    args: ["-q", "-db", "-f", "haproxy.cfg"],
    cwd,
  }).spawn();
  await eventually(() => existsSync(`${cwd}/ready`));
  const curl = (from, route, url, ...args) =>
    run("curl", [
      "-sS",
      "--noproxy",
      "*",
      "--cacert",
      "ca.pem",
      "--interface",
      from,
      "--connect-to",
      `::${PROXY}:${ports[route]}`,
      url,
      ...args,
    ], { cwd, input: "Subject: hi\r\n\r\nHello\r\n" });
  const status = async (from, ...args) =>
    (await curl(
      from,
      "http",
      "http://localhost/",
      "-o",
      "/dev/null",
      "-w",
      "%{http_code}",
      ...args,
    )).stdout;

  await t.step("mail: version 1 with STARTTLS, and version 2 with a checksum", async () => {
    const envelope = ["--mail-from", "a@example.org", "--mail-rcpt", "alice@example.com"];
    const sent = await curl(
      "127.0.0.2",
      "smtp",
      "smtp://localhost",
      "--ssl-reqd",
      ...envelope,
      "-T-",
    );
    assert.equal(sent.code, 0, sent.output);
    const read = await curl("127.0.0.3", "imap", "imaps://localhost/INBOX;UID=1", "-u", ALICE);
    assert.match(read.output, /Received: from .*\[127\.0\.0\.2\]/);
    assert.equal(server.emitted("AUTH_SUCCESS").at(-1).address, "127.0.0.3");
  });

  await t.step("HTTPS: the header comes before TLS, and the networks see the client", async () => {
    const { output } = await curl("127.0.0.4", "https", "https://localhost/", "-u", ALICE);
    assert.match(output, /"address":"127\.0\.0\.4"/);
    assert.notEqual((await curl(BLOCKED, "https", "https://localhost/")).code, 0);
    assert.equal(server.emitted("CONNECTION_REJECTED").at(-1).address, BLOCKED);
  });

  await t.step("X-Forwarded-For: networks, lockout and rate are each client's own", async () => {
    assert.equal(await status(BLOCKED, "-H", "X-Forwarded-For: 127.0.0.5"), "403");
    for (let guess = 0; guess < 5; guess++) await status("127.0.0.5", "-u", `alice:${guess}`);
    assert.equal(await status("127.0.0.5", "-u", ALICE), "429");
    assert.equal(await status("127.0.0.6", "-u", ALICE), "200");
    const { stdout } = await curl("127.0.0.7", "http", "http://localhost/[1-9]", "-I");
    assert.deepEqual(stdout.match(/(?<=^HTTP\/1.1 )\d+/gm), [...Array(8).fill("401"), "429"]);
  });

  await t.step("FTP: data comes through the proxy too, by EPSV and PASV", async () => {
    const url = `ftp://${PROXY}:${ports.ftp}/note.txt`;
    for (const mode of [["-k", "--ssl-reqd"], ["--disable-epsv", "--no-ftp-skip-pasv-ip"]]) {
      const args = ["-sS", "--noproxy", "*", "--interface", "127.0.0.8", ...mode, url];
      assert.equal((await run("curl", args)).output, "noted");
    }
  });

  await t.step("FTP: the client's own data connection is taken", async () => {
    await using control = await dial({ address: PROXY, port: ports.ftp }, { from: "127.0.0.8" });
    await control.play("S: 220 ...\nC: USER ftp\nS: 331 ...\nC: PASS a@b\nS: 230 ...\nC: EPSV");
    const port = Number(/\|(\d+)\|/.exec(await control.expect("229 ..."))[1]);
    await using data = await dial(port, { from: "127.0.0.8" });
    await control.play("C: NLST note.txt\nS: 150 ...");
    await data.expect("note.txt");
  });
});

Deno.test("proxy settings that cannot work are errors", async () => {
  const cases = [
    [{ "port": 0, "proxy-protocol-from": "0.0.0.0/0" }, /anyone could claim/],
    [{ "port": 0, "forwarded-for-from": "unix" }, /is for a listener with a path/],
    [{ "path": "socket", "proxy-protocol-from": PROXY }, /write "unix"/],
    [{ "path": "socket", "reuse-port": true }, /needs a TCP port/],
    [{ "type": "http3", "port": 0, "reuse-port": true }, /does not work on QUIC/],
    [{ "type": "http3", "port": 0, "proxy-protocol-from": PROXY }, /does not work on QUIC/],
  ];
  for (const [listener, message] of cases) {
    const context = [{ path: "/", app: "whoami" }];
    const service = [testService("http", { context, listener: [listener] })];
    await assert.rejects(startServer({ service }), message);
  }
});
