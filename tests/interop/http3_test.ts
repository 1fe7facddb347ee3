import assert from "node:assert/strict";
import { createHash, X509Certificate } from "node:crypto";
import { describe, startHttp3 } from "../protocols/http/h3/support.ts";
import { testCa } from "../support/certificates.ts";
import { interopTest, run } from "../support/programs.ts";
import { tempDir } from "../support/temp.ts";

const gtlsclient = (port: number, path: string, ...flags: string[]) =>
  run("gtlsclient", [
    "--exit-on-all-streams-close",
    "--no-quic-dump",
    ...flags,
    "127.0.0.1",
    String(port),
    `https://localhost:${port}${path}`,
  ]);

interopTest("gtlsclient gets back over HTTP/3 what it uploads", ["gtlsclient"], async () => {
  await using dir = await tempDir();
  await using server = await startHttp3({
    respond: async ({ body }) => ({
      status: 200,
      fields: [],
      body: (await new Response(body).blob()).stream(),
    }),
  });
  const content = Array.from({ length: 300_000 }, (_, index) => index).join();
  const file = await dir.write("sent", content);
  await gtlsclient(server.port, "/got", "-q", "-m", "PUT", "-d", file, `--download=${dir.path}`);
  assert.ok(await Deno.readTextFile(`${dir.path}/got`) === content);
});

interopTest("early data is answered only after the handshake", ["gtlsclient"], async () => {
  await using dir = await tempDir();
  let served = 0;
  await using server = await startHttp3({ respond: (request) => (served++, describe(request)) });
  const resume = [`--session-file=${dir.path}/session`, `--tp-file=${dir.path}/parameters`];
  await gtlsclient(server.port, "/", ...resume);
  const resumed = await gtlsclient(server.port, "/", ...resume);
  assert.match(resumed.output, /type=0RTT/);
  assert.match(resumed.output, /:status: 200/);
  // A client that hears nothing can never finish, like one whose address is forged.
  const deaf = await gtlsclient(
    server.port,
    "/",
    ...resume,
    "--rx-loss=1",
    "--handshake-timeout=300ms",
  );
  assert.match(deaf.output, /type=0RTT/);
  await server.close(60_000);
  assert.equal(served, 2);
});

interopTest("Chromium shows a page over HTTP/3", ["chromium"], async () => {
  await using dir = await tempDir();
  await using server = await startHttp3();
  const { publicKey } = new X509Certificate((await testCa()).server.der);
  const pin = createHash("sha256").update(publicKey.export({ type: "spki", format: "der" }));
  const origin = `127.0.0.1:${server.port}`;
  const { stdout, output } = await run("chromium", [
    ...Deno.uid() === 0 ? ["--no-sandbox"] : [],
    "--headless",
    "--disable-gpu",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    `--user-data-dir=${dir.path}`,
    `--origin-to-force-quic-on=${origin}`,
    `--ignore-certificate-errors-spki-list=${pin.digest("base64")}`,
    "--dump-dom",
    `https://${origin}/page`,
  ]);
  assert.match(stdout, /HTTP\/3 GET \/page none/, output.slice(-2000));
});
