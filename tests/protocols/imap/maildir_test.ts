import assert from "node:assert/strict";
import { StoreError } from "../../../lib/mailbox/store.ts";
import { testStore } from "../../support/mail.ts";
import { imapFixture } from "./fixture.ts";

Deno.test("UID STORE reaches a message that the session has not yet heard of", async () => {
  await using mail = await testStore();
  await using session = await imapFixture({ store: mail.store }).selected();
  await mail.deliver("alice", "a\r\n");
  assert.deepEqual(await session.ask("UID STORE 1 +FLAGS (\\Flagged)"), [
    "* 1 EXISTS",
    "* 1 RECENT",
    "* 1 FETCH (UID 1 FLAGS (\\Flagged \\Recent))",
    "t OK Stored",
  ]);
});

Deno.test("EXPUNGE spares a message that another session undeletes just before it", async () => {
  await using mail = await testStore();
  await mail.deliver("alice", "a\r\n");
  await using other = await mail.store.account("alice").open("INBOX");
  await using session = await imapFixture({ store: mail.store }).selected();
  await session.ask("STORE 1 +FLAGS (\\Deleted)");
  const handles = Object.getPrototypeOf(other);
  const { expunge } = handles;
  handles.expunge = async function (...args) {
    await other.changeFlags(other.messages, { mode: "remove", flags: ["\\Deleted"] });
    return await expunge.apply(this, args);
  };
  const lines = await session.ask("EXPUNGE").finally(() => handles.expunge = expunge);
  assert.deepEqual(lines, ["* 1 FETCH (UID 1 FLAGS (\\Recent))", "t OK Expunged"]);
  assert.deepEqual(await mail.inbox("alice"), ["a\r\n"]);
});

Deno.test("a command that fails because its folder was deleted gets BYE", async () => {
  for (const command of ["CLOSE", "EXPUNGE", "STORE 1 +FLAGS (a)", "FETCH 1 BODY[]"]) {
    await using mail = await testStore();
    await mail.deliver("alice", "a\r\n");
    await using session = await imapFixture({ store: mail.store }).selected();
    await Deno.remove(`${mail.path}/alice`, { recursive: true });
    assert.equal((await session.ask(command))[0], "* BYE The mailbox has been deleted", command);
  }
});

Deno.test("a message is sent even if the disk is too full to mark it seen", async () => {
  const imap = imapFixture();
  imap.override({ changeFlags: () => Promise.reject(new StoreError("full", "The disk is full")) });
  await using session = await imap.selected();
  assert.deepEqual(await session.ask("FETCH 1 BODY[]"), [
    "* 1 FETCH (BODY[] {12}",
    "Subject: 1",
    ")",
    "t OK Fetched",
  ]);
});
