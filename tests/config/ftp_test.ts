import assert from "node:assert/strict";
import { assertLines, configFolder } from "../support/config.ts";
import { dial } from "../support/sockets.ts";

const REALM = `[realm]\nuser = [{ name = "ann", password = "pw", roles = "ftp-write" }]\n`;
const service = (type: string, more = "") =>
  `[[service]]\ntype = "${type}"\naddresses = "127.0.0.1"\nroot-directory = "files"\n${more}`;

async function folderWithFiles() {
  const folder = await configFolder();
  await folder.write("files/readme.txt", "Read me.");
  return folder;
}

Deno.test("an FTP setting that cannot hold is an error that says what to do", async () => {
  await using folder = await folderWithFiles();
  const cases: [string, RegExp][] = [
    [service("ftp"), /needs a realm/],
    [service("simple-ftp"), /anyone could change the files.*allow-anonymous-write/],
    [service("simple-ftp", "read-only = true\nhome-folders = true"), /home-folders needs a realm/],
    [REALM + service("simple-ftp", "allow-anonymous-write = true"), /has no effect/],
    [service("anonymous-ftp", "read-only = false"), /always read-only/],
    [service("anonymous-ftp", 'mechanisms = "PLAIN"'), /checks no logins/],
    [service("anonymous-ftp", "require-tls-for-data = true"), /require-tls-for-data needs a key/],
    [service("anonymous-ftp", "pasv-min-port = 5000"), /pasv-min-port and pasv-max-port/],
    [service("anonymous-ftp", "pasv-min-port = 5001\npasv-max-port = 5000"), /is above/],
    [service("anonymous-ftp", 'pasv-address = "::1"'), /IPv4/],
    [service("anonymous-ftp", 'handler-factory = "x"'), /no Java classes/],
    [REALM + service("ftp", 'file-system = "x"'), /set root-directory/],
    [service("anonymous-ftp").replace('"files"', '"nowhere"'), /nowhere/],
    [service("anonymous-ftp").replace('addresses = "127.0.0.1"', 'path = "s"'), /UNIX socket/],
  ];
  for (const [config, expected] of cases) assertLines(await folder.errors(config), [expected]);
});

Deno.test("check shows what an FTP listener enforces, and what is weak", async () => {
  await using folder = await folderWithFiles();
  const { listeners: [open] } = await folder.check(
    service("simple-ftp", "allow-anonymous-write = true"),
  );
  assert.match(open.weaknesses.join("\n"), /anyone can read, replace and delete/);
  const { listeners: [hardened] } = await folder.check(
    REALM + service(
      "RoleBasedFTPService",
      `secure = true\ncert-file = "server.pem"\nkey-file = "server-key.pem"\nhome-folders = true
      require-tls-for-data = true\npasv-min-port = 50000\npasv-max-port = 50100
      max-connections-per-ip = 10`,
    ),
  );
  assert.deepEqual([hardened.sockets, hardened.weaknesses], [["127.0.0.1:990"], []]);
  assert.match(hardened.files, /^a folder for each user in .*files, writable$/);
  assert.match(hardened.data, /TLS required.*50000-50100/);
});

Deno.test("AnonymousFTPService from a gumdroprc greets, reads and never writes", async () => {
  await using folder = await folderWithFiles();
  await using server = await folder.serve(`<gumdrop>
    <service id="pub" class="org.bluezoo.gumdrop.ftp.file.AnonymousFTPService">
      <property name="root-directory" path="files"/>
      <property name="welcome-message">Public files</property>
      <listener class="org.bluezoo.gumdrop.ftp.FTPListener" port="0" addresses="127.0.0.1"/>
    </service>
  </gumdrop>`);
  await using client = await dial(server.listeners[0].endpoints[0].port);
  await client.play(`
    S: 220 Public files
    C: USER anonymous
    S: 331 ...
    C: PASS me@example.com
    S: 230 ...
    C: SIZE readme.txt
    S: 213 8
    C: DELE readme.txt
    S: 550 ...
  `);
});
