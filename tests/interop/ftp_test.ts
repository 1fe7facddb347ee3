import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { testCa, writePair } from "../support/certificates.ts";
import { configFolder } from "../support/config.ts";
import { interopTest, run } from "../support/programs.ts";

interopTest("FTP with real clients", ["lftp", "curl", "python3", "diff"], async (t) => {
  await using folder = await configFolder();
  const cwd = folder.path;
  const certificate = await (await testCa()).client("ann");
  await writePair(cwd, "ann", certificate);
  await folder.write("files/readme.txt", "Read me.\n");
  await using server = await folder.serve(`
    [realm]
    user = [
      { name = "ann", password = "two words", roles = "ftp-delete", cert-fingerprint = "${certificate.fingerprint}" },
      { name = "ben", password = "pw", roles = "ftp-write small" },
      { name = "cy", password = "pw", roles = "ftp-read" },
    ]
    [quota-manager]
    id = "quota"
    storage-dir = "quota"
    "role-quota.small" = "100K"
    [[service]]
    type = "ftp"
    root-directory = "files"
    quota-manager = "quota"
    addresses = "127.0.0.1"
    cert-file = "server.pem"
    key-file = "server-key.pem"
    truststore-file = "ca.pem"
    want-client-auth = true
    require-tls-for-data = true
    listener = [{ port = 0 }, { port = 0, secure = true }, { port = 0, require-tls-for-data = false }]`);
  const ports = server.listeners.map(({ endpoints }) => String(endpoints[0].port));
  const [explicit, implicit] = [`ftp://127.0.0.1:${ports[0]}`, `ftps://127.0.0.1:${ports[1]}`];
  const curl = (user: string, args: string[], input = "") =>
    run("curl", ["-sS", "--cacert", "ca.pem", "--ssl-reqd", "-u", user, ...args], { cwd, input });

  await t.step(
    "lftp mirrors a tree up and down, by MLSD and LIST, passive and active",
    async () => {
      await folder.write("tree/empty", "");
      await folder.write("tree/.hidden", "dot");
      await folder.write("tree/two  spaces/日本語 *.txt", "text\r\n\n");
      await folder.write("tree/a/b/large.bin", new Uint8Array(700_000).map((_, at) => at % 251));
      await Deno.utime(`${cwd}/tree/empty`, 1e9, 1e9);
      const script = `set ssl:ca-file ca.pem; set ftp:ssl-force yes; set net:max-retries 1
      set cmd:fail-exit yes; set cache:enable no; open -u "ann,two words" ${explicit}
      mirror -R --no-perms tree tree; set ftp:use-mlsd yes; mirror tree by-mlsd
      set ftp:use-mlsd no; set ftp:passive-mode off; mirror tree by-list`;
      const env = { HOME: cwd, LC_ALL: "C.UTF-8" };
      const { code, output } = await run("lftp", ["-c", script], { cwd, env });
      assert.equal(code, 0, output);
      for (const copy of ["files/tree", "by-mlsd", "by-list"]) {
        assert.equal((await run("diff", ["-r", "tree", copy], { cwd })).output, "");
        assert.equal((await Deno.stat(`${cwd}/${copy}/empty`)).mtime.getTime(), 1e12, copy);
      }
    },
  );

  await t.step("curl stores and fetches: explicit, implicit, passive and active", async () => {
    // In active mode curl 7.88 skips the data handshake, so there lftp and ftplib cover TLS.
    const lenient = `ftp://127.0.0.1:${ports[2]}`;
    const cases = [
      ...[explicit, implicit].flatMap((base) => [
        [base, "--ssl-reqd --epsv"],
        [base, "--ssl-reqd --disable-epsv"],
      ]),
      [lenient, "--ftp-ssl-control -P 127.0.0.1"],
      [lenient, "--ftp-ssl-control -P 127.0.0.1 --disable-eprt"],
    ];
    for (const [base, mode] of cases) {
      const [url, input] = [`${base}/curl.txt`, `${base} ${mode}`];
      const args = ["-sS", "--cacert", "ca.pem", "-u", "ann:two words", ...mode.split(" ")];
      assert.equal(
        (await run("curl", [...args, "-T", "-", url, url], { cwd, input })).output,
        input,
      );
    }
  });

  await t.step("ftplib transfers in each mode, and logs in through ADAT", async () => {
    const client = fileURLToPath(new URL("ftp_client.py", import.meta.url));
    assert.equal((await run("python3", [client, "ca.pem", ...ports], { cwd })).output, "done\n");
  });

  await t.step("a certificate logs in without a password", async () => {
    for (const base of [explicit, implicit]) {
      const args = ["--cert", "ann.pem", "--key", "ann-key.pem", `${base}/readme.txt`];
      assert.equal((await curl("ann:", args)).output, "Read me.\n");
    }
  });

  await t.step("a reader cannot upload, and data in clear is refused", async () => {
    assert.match((await curl("cy:pw", ["-T", "-", `${explicit}/no`], "x")).stderr, /550/);
    const clear = ["-v", "--cacert", "ca.pem", "--ftp-ssl-control", "-u", "cy:pw", `${explicit}/`];
    assert.match((await run("curl", clear, { cwd })).stderr, /^< 521 /m);
  });

  await t.step("an upload over quota is refused and leaves nothing", async () => {
    const put = (name: string) =>
      curl("ben:pw", ["-T", "-", `${explicit}/${name}`], "x".repeat(60_000));
    assert.equal((await put("first")).output, "");
    assert.notEqual((await put("second")).code, 0);
    assert.equal(existsSync(`${cwd}/files/second`), false);
  });
});
