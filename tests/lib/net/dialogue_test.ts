import assert from "node:assert/strict";
import { MemorySession } from "../../support/transcript.ts";
import { echoProtocol } from "./fixture.ts";

for (
  const [timeout, name, input] of [
    ["firstByte", "first byte", ""],
    ["login", "login", "one\r\n"],
    ["idle", "idle", "LOGIN\r\n"],
    ["command", "command", "half a comm"],
  ]
) {
  Deno.test(`the ${name} timeout says goodbye and closes`, async () => {
    await using session = new MemorySession(echoProtocol({ [timeout]: 5 }));
    if (input) await session.sendRaw(input);
    await session.play("S* bye timeout\nCLOSED");
    assert.equal(session.records.at(-1).fields.reason, `${name} timeout`);
  });
}

Deno.test("a login lifts the login timeout", async () => {
  await using session = new MemorySession(echoProtocol({ login: 5, idle: 20 }));
  await session.play("C: LOGIN\nS* bye timeout");
  assert.equal(session.records.at(-1).fields.reason, "idle timeout");
});

Deno.test("a shutdown lets the command in hand finish", async () => {
  await using session = new MemorySession(echoProtocol());
  await session.sendRaw("one\r\ntw");
  await session.play("S: hello\nS: echo one");
  session.shutDown();
  await session.play("C: o\nS: echo two\nS: bye shutdown\nCLOSED");
});

Deno.test("an unexpected error is logged, and the peer gets only a farewell", async () => {
  await using session = new MemorySession(echoProtocol());
  await session.play(`S: hello\nC: ${"a".repeat(2000)}\nS: bye error\nCLOSED`);
  assert.equal(session.records.at(-1).level, "error");
});
