import assert from "node:assert/strict";
import { httpProtocol } from "../../protocols/http/server.ts";
import { startServer } from "../lib/net/fixture.ts";
import { LIMITS, reply, respond } from "../protocols/http/h1/fixture.ts";
import { interopTest, run } from "../support/programs.ts";

for (const [mode, scheme] of [["clear", "http"], ["implicit", "https"]]) {
  interopTest(`curl and h2load speak HTTP/1.1 over ${scheme}`, ["curl", "h2load"], async () => {
    const protocol = httpProtocol({ respond, limits: LIMITS });
    await using server = await startServer(mode, {}, { protocol });
    const url = `${scheme}://127.0.0.1:${server.port}`;
    const curl = (args, input) =>
      run("curl", ["-sSk", "--noproxy", "*", "--http1.1", ...args], { input });

    assert.match((await curl([`${url}/a`, `${url}/stream`])).stdout, /^GET 127\S+ \/a abc$/);
    assert.equal(server.clients.length, 1);
    assert.equal(server.clients[0].connection.tls?.alpn, mode === "clear" ? undefined : "http/1.1");
    assert.equal((await curl(["--http1.0", `${url}/stream`])).output, "abc");

    const large = "0123456789".repeat(200_000);
    assert.ok((await curl(["-T", "-", `${url}/up`], large)).stdout.endsWith(`/up ${large}`));
    const eager = ["-H", "Expect:", "--data-binary", "@-"];
    assert.ok((await curl([...eager, `${url}/echo`], large)).stdout === large);
    assert.equal((await curl([...eager, `${url}/ignore`], large)).output, "no");
    assert.ok([18, 56].includes((await curl([`${url}/broken`])).code));

    const load = await run("h2load", ["--h1", "-n200", "-c2", "-m8", url]);
    assert.match(load.stdout, /200 succeeded, 0 failed/);
  });
}

for (const [mode, scheme] of [["clear", "http"], ["implicit", "https"]]) {
  interopTest(`one ${scheme} port serves each version that curl asks for`, ["curl"], async () => {
    const sayVersion = ({ version }) => reply(version);
    const protocol = httpProtocol({ respond: sayVersion, limits: LIMITS });
    await using server = await startServer(mode, {}, { protocol });
    const url = `${scheme}://127.0.0.1:${server.port}`;
    const ask = async (flag) => (await run("curl", ["-sSk", "--noproxy", "*", flag, url])).output;
    assert.equal(await ask("--no-alpn"), "HTTP/1.1");
    assert.equal(await ask("--http1.0"), "HTTP/1.0");
    assert.equal(await ask("--http2"), mode === "clear" ? "HTTP/1.1" : "HTTP/2");
    assert.equal(await ask("--http2-prior-knowledge"), "HTTP/2");
  });
}
