import assert from "node:assert/strict";
import { httpProtocol } from "../../protocols/http/server.ts";
import { startServer } from "../lib/net/fixture.ts";
import { LIMITS } from "../protocols/http/h1/fixture.ts";
import { interopTest, run } from "../support/programs.ts";

const LARGE = "0123456789".repeat(200_000);
const HIGH_BYTES = String.fromCharCode(...Array.from({ length: 128 }, (_, i) => 128 + i));

function respond({ target, body }) {
  const fields = target === "/fields"
    ? [["x-long", "~".repeat(20_000)], ["x-high", "a".repeat(999) + HIGH_BYTES]]
    : [];
  return { status: 200, fields, body: target === "/echo" ? body : new TextEncoder().encode("hi") };
}

interopTest("curl, nghttp and h2load speak HTTP/2", ["curl", "nghttp", "h2load"], async () => {
  const limits = {
    ...LIMITS,
    maxHeaderListSize: 32768,
    maxRequestBodySize: Infinity,
    maxConcurrentStreams: 100,
    maxRequestsPerConnection: Infinity,
  };
  await using server = await startServer("implicit", {}, {
    protocol: httpProtocol({ respond, limits }),
  });
  const url = `https://127.0.0.1:${server.port}`;
  const curl = (args, input) =>
    run("curl", ["-sSk", "--noproxy", "*", "--http2", ...args], { input });

  assert.ok((await curl(["-T", "-", `${url}/echo`], LARGE)).output === LARGE);
  const head = String.fromCharCode(...(await curl(["-I", `${url}/fields`])).bytes);
  assert.match(head, /^HTTP\/2 200[^]*x-long: ~{20000}\r[^]*content-length: 2\r/);
  assert.ok(head.includes(HIGH_BYTES));

  const awkward = ["-w12", "-W13", "-b100", "-c0", "--continuation", "--trailer=sum: 1", "-d-"];
  const input = LARGE.slice(0, 400_000);
  assert.ok((await run("nghttp", [...awkward, `${url}/echo`], { input })).stdout === input);

  const load = await run("h2load", ["-n2000", "-c2", "-m100", url]);
  assert.match(load.stdout, /Application protocol: h2[^]*2000 succeeded, 0 failed/);
});
