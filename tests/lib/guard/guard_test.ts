import assert from "node:assert/strict";
import { Guard } from "../../../lib/guard/guard.ts";
import { MemoryLimiterState } from "../../../lib/guard/memory_state.ts";
import { parseNetwork } from "../../../lib/net/address.ts";
import { fakeClock, recordingLog } from "../../support/log.ts";

function setUp(options = {}) {
  const clock = fakeClock();
  const { events, emitted } = recordingLog();
  const state = new MemoryLimiterState(clock);
  const off = { blocked: [], allowed: [], maxConnections: 0, maxConnectionsPerIp: 0 };
  const guard = new Guard({ service: "imap", events, state, ...off, ...options });
  const knock = async (...addresses) => {
    const answers = await Promise.all(addresses.map((address) => guard.admit(address)));
    return answers.map(({ admitted, busy }) => admitted ? "in" : busy ? "busy" : "barred").join(
      " ",
    );
  };
  return { guard, knock, clock, emitted, state };
}

Deno.test("blocked networks come before allowed ones", async () => {
  const { knock, emitted } = setUp({
    blocked: [parseNetwork("192.0.2.7")],
    allowed: ["192.0.2.0/24", "2001:db8::/32"].map(parseNetwork),
  });
  assert.equal(await knock("192.0.2.1", "::ffff:192.0.2.1", "2001:db8::1"), "in in in");
  assert.equal(await knock("::ffff:192.0.2.7", "198.51.100.1"), "barred barred");
  assert.deepEqual(
    emitted("CONNECTION_REJECTED").map(({ category, reason }) => [category, reason]),
    [
      ["AUTHORIZATION_DENIED", "in blocked-networks"],
      ["AUTHORIZATION_DENIED", "not in allowed-networks"],
    ],
  );
});

Deno.test("a burst cannot pass max-connections, and a place comes back only once", async () => {
  const { guard, knock, emitted } = setUp({ maxConnections: 2, maxConnectionsPerIp: 5 });
  const first = await guard.admit("192.0.2.1");
  assert.equal(await knock("192.0.2.2", "192.0.2.3"), "in busy");
  first.release();
  first.release();
  assert.equal(await knock("192.0.2.4", "192.0.2.5"), "in busy");
  assert.equal(emitted("CONNECTION_REJECTED")[0].category, "RATE_LIMITED");
});

Deno.test("the cap per address refuses only the extra connection, which takes no place", async () => {
  const { guard, knock } = setUp({ maxConnections: 4, maxConnectionsPerIp: 1 });
  const first = await guard.admit("192.0.2.1");
  assert.equal(await knock("::ffff:192.0.2.1"), "busy");
  assert.equal(await knock("2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"), "in busy in");
  first.release();
  assert.equal(await knock("192.0.2.1", "192.0.2.2"), "in in");
});

Deno.test("the rate window slides, and refusals do not prolong it", async () => {
  const { knock, clock } = setUp({ rateLimit: { count: 2, windowMs: 1000 } });
  assert.equal(await knock("192.0.2.1"), "in");
  clock.advance(999);
  assert.equal(await knock("192.0.2.1", "192.0.2.1", "192.0.2.2"), "in busy in");
  clock.advance(1);
  assert.equal(await knock("192.0.2.1", "192.0.2.1"), "in busy");
});

Deno.test("a rate of 0 is off", async () => {
  assert.equal(await setUp({ rateLimit: { count: 0, windowMs: 1000 } }).knock("192.0.2.1"), "in");
});

Deno.test("listeners share counts only within a scope", async () => {
  const { knock, state } = setUp({ maxConnectionsPerIp: 1 });
  await knock("192.0.2.1");
  assert.equal(await setUp({ maxConnectionsPerIp: 1, state }).knock("192.0.2.1"), "busy");
  assert.equal(await setUp({ maxConnectionsPerIp: 1, state, scope: "b" }).knock("192.0.2.1"), "in");
});

Deno.test("a UNIX socket faces only max-connections", async () => {
  const { knock } = setUp({
    allowed: [parseNetwork("192.0.2.0/24")],
    maxConnections: 2,
    maxConnectionsPerIp: 1,
    rateLimit: { count: 1, windowMs: 1000 },
  });
  assert.equal(await knock("unix", "unix", "unix"), "in in busy");
});
