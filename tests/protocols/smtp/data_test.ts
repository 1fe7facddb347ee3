import assert from "node:assert/strict";
import { setImmediate as otherTasks } from "node:timers/promises";
import { StoreError } from "../../../lib/mailbox/store.ts";
import { MAX_EXCESS_BYTES } from "../../../protocols/smtp/data.ts";
import { DATA, HELLO, LOGIN, MAIL, NO_TIMEOUTS, play, RCPT, SEND } from "./fixture.ts";
import { smtp, spyStore } from "./fixture.ts";

const IN_STEP = "C: VRFY x\nS: 252 ...";

/** A store hook that waits until the test opens it. */
function gate() {
  const [reached, opened] = [Promise.withResolvers(), Promise.withResolvers()];
  const hook = () => (reached.resolve(), opened.promise);
  return { hook, reached: reached.promise, open: opened.resolve };
}

Deno.test("no false ending smuggles in a second message", async () => {
  const second = "MAIL FROM:<admin@example.com>\r\nRCPT TO:<alice@example.com>\r\nDATA\r\nx\r\n";
  for (
    const ending of ["\n.\n", "\n.\r\n", "\r\n.\n", "\r.\r", "\r.\r\n", "\r\n.\r", "\r\n.\0\r\n"]
  ) {
    await using session = await smtp();
    await session.play(`${HELLO}\n${DATA}`);
    await session.sendRaw(`A: b\r\n\r\nfirst${ending}${second}.\r\n`);
    await session.play(`S: 250 2.0.0 ...\n${IN_STEP}`);
    const [{ text }, ...others] = session.store.delivered;
    assert.deepEqual(others, []);
    assert.ok(text.endsWith(second));
    assert.doesNotMatch(text, /\r(?!\n)|(?<!\r)\n/);
  }
});

Deno.test("the size limit is exact and does not count stuffed dots", async () => {
  const { store } = await play(
    `${HELLO}\n${DATA}\nC: 123456789\nC: .\nS: 552 5.3.4 ...
    ${DATA}\nC: ..2345678\nC: .\nS: 250 ...`,
    { maxMessageSize: 10 },
  );
  assert.deepEqual([store.delivered.length, store.openDrafts], [1, 0]);
});

Deno.test("an oversized message is not stored, and is read only up to a bound", async () => {
  await using session = await smtp({ maxMessageSize: 10 });
  await session.play(`${HELLO}\n${DATA}`);
  const chunk = new Uint8Array(MAX_EXCESS_BYTES / 16).fill(0x61);
  for (let count = 0; count < 17; count++) await session.sendRaw(chunk);
  await session.play("S: 552 5.3.4 ...\nS: 421 ...\nCLOSED");
  assert.deepEqual([session.store.written, session.store.openDrafts], [0, 0]);
});

Deno.test("a failing store defers the message and keeps the session in step", async () => {
  for (
    const [error, answer] of [
      [new StoreError("full", "secret path"), "452 4.3.1 Insufficient storage, try again later"],
      [Object.assign(new Error("secret path"), { code: "ENOSPC" }), "452 4.3.1 ..."],
      [new Error("secret path"), "451 4.3.0 Local error, try again later"],
    ]
  ) {
    for (const step of ["draft", "write", "deliver"]) {
      const hooks = { [step]: () => Promise.reject(error) };
      await using session = await smtp({ store: spyStore(hooks) });
      const body = step === "draft" ? "" : "S: 354 ...\nC: A: b\nC: QUIT\nC: .";
      await session.play(`${HELLO}\n${MAIL}\n${RCPT}\nC: DATA\n${body}\nS: ${answer}\n${IN_STEP}`);
      assert.deepEqual([session.store.delivered, session.store.openDrafts], [[], 0]);
      assert.equal(
        session.records.find(({ level }) => level === "error").fields.reason,
        "secret path",
      );
      delete hooks[step];
      await session.play(SEND);
    }
  }
});

Deno.test("a stored message is acknowledged even if its draft cannot be removed", async () => {
  const store = spyStore({ dispose: () => Promise.reject(new Error("busy")) });
  await play(`${HELLO}\n${SEND}`, { store });
  assert.equal(store.delivered.length, 1);
});

Deno.test("250 waits for the store, and a shutdown waits for both", async () => {
  const deliver = gate();
  await using session = await smtp({ store: spyStore({ deliver: deliver.hook }) });
  await session.play(`${HELLO}\n${DATA}\nC: A: b`);
  session.shutDown();
  await session.send(".");
  await deliver.reached;
  const answer = session.expect("250 2.0.0 ...");
  assert.equal(await Promise.race([answer, otherTasks("silent")]), "silent");
  deliver.open();
  await answer;
  await session.play("S: 421 4.3.2 ...\nCLOSED");
});

Deno.test("nothing more is read while the store is busy", async () => {
  const write = gate();
  await using session = await smtp({ store: spyStore({ write: write.hook }) });
  await session.play(`${HELLO}\n${DATA}\nC: A: b`);
  await write.reached;
  const { written } = session.store;
  await session.play("C: C: d\nC: .");
  await otherTasks();
  assert.equal(session.store.written, written);
  write.open();
  await session.expect("250 ...");
});

Deno.test("a message that is cut off or stalls leaves nothing behind", async () => {
  const cut = await play(`${HELLO}\n${DATA}\nC: A: b`);
  await using stalled = await smtp({ timeouts: { ...NO_TIMEOUTS, command: 20 } });
  await stalled.sendRaw("HELO a\r\nMAIL FROM:<>\r\nRCPT TO:<bob@example.com>\r\nDATA\r\nA: b\r\n.");
  await stalled.play("S* 354 ...\nS: 421 4.4.2 ...\nCLOSED");
  for (const { store } of [cut, stalled]) {
    assert.deepEqual([store.delivered, store.openDrafts], [[], 0]);
  }
});

Deno.test("an accepted message is one log line", async () => {
  const { records } = await play(`${HELLO}\n${LOGIN}\n${SEND}`);
  const lines = records.filter(({ level }) => level !== "debug");
  assert.deepEqual(lines.map(({ message, fields }) => [message, fields]), [["message accepted", {
    id: "test-1",
    from: "alice@example.com",
    to: "bob@example.com",
    size: 13,
    user: "alice",
    tls: true,
  }]]);
});
