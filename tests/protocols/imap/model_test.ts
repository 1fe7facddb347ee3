import assert from "node:assert/strict";
import * as fc from "fast-check";
import { testStore } from "../../support/mail.ts";
import { imapFixture } from "./fixture.ts";

const sorted = (flags) => [...flags].sort().join(" ");

/** What a client can know of the mailbox from responses alone. It checks each against the rest. */
class Mirror {
  messages = [];
  defined = [];

  constructor(readonly session) {}

  async run(command: string) {
    const lines = await this.session.ask(command);
    assert.match(lines.at(-1), /^t (OK|NO \[EXPUNGEISSUED\])/, command);
    for (const line of lines) this.#learn(line, command);
  }

  /** Polls, and fetches only what it has never been told. */
  async catchUp() {
    await this.run("NOOP");
    for (const [index, { uid, flags }] of this.messages.entries()) {
      if (!uid || !flags) await this.run(`FETCH ${index + 1} (UID FLAGS)`);
    }
  }

  #learn(line: string, command: string) {
    if (line.startsWith("* FLAGS")) this.defined = line.slice(9, -1).split(" ");
    const [, digits, kind] = line.match(/^\* (\d+) (EXISTS|EXPUNGE|FETCH)/) ?? [];
    const number = Number(digits);
    if (kind === "EXISTS") {
      assert.ok(number >= this.messages.length, line);
      while (this.messages.length < number) this.messages.push({});
    } else if (kind === "EXPUNGE") {
      assert.doesNotMatch(command, /^(FETCH|STORE)/);
      assert.equal(this.messages.splice(number - 1, 1).length, 1, line);
    } else if (kind === "FETCH") {
      const message = this.messages[number - 1];
      const uid = line.match(/UID (\d+)/)?.[1];
      if (uid) assert.equal(message.uid ??= Number(uid), Number(uid), line);
      const flags = line.match(/FLAGS \((.*?)\)/)?.[1].split(" ").filter(Boolean);
      if (flags) message.flags = new Set(flags);
      for (const flag of flags ?? []) assert.ok(this.defined.includes(flag), line);
    }
  }
}

const step = fc.record({
  action: fc.constantFrom("deliver", "store", "silent", "uid", "fetch", "read", "expunge", "noop"),
  pick: fc.nat(),
  sign: fc.constantFrom("+", "+", "-", ""),
  flag: fc.constantFrom("\\Deleted", "\\Deleted", "\\Seen", "\\Flagged", "$Work", "Later"),
});

async function play(mail, mirror: Mirror, { action, pick, sign, flag }) {
  const number = 1 + pick % mirror.messages.length;
  if (action === "deliver" || !number) return await mail.deliver("alice", "Subject: x\r\n\r\n");
  if (action === "silent") {
    const message = mirror.messages[number - 1];
    if (sign === "") message.flags = new Set([flag]);
    else message.flags?.[sign === "+" ? "add" : "delete"](flag);
  }
  await mirror.run(
    {
      store: `STORE ${number} ${sign}FLAGS (${flag})`,
      silent: `STORE ${number} ${sign}FLAGS.SILENT (${flag})`,
      uid: `UID STORE ${1 + pick % 12},* ${sign}FLAGS (${flag})`,
      fetch: "FETCH 1:* (UID FLAGS)",
      read: `FETCH ${number} BODY[]`,
      expunge: "EXPUNGE",
      noop: "NOOP",
    }[action],
  );
}

Deno.test("sessions that work on one Maildir at once all end up knowing the truth", async () => {
  const rounds = fc.array(fc.tuple(step, step, step), { minLength: 12, maxLength: 12 });
  for (const scenario of await fc.sample(rounds, { seed: 2180, numRuns: 12 })) {
    await using mail = await testStore();
    for (let n = 0; n < 4; n++) await mail.deliver("alice", "Subject: x\r\n\r\n");
    const imap = imapFixture({ store: mail.store });
    await using sessions = new AsyncDisposableStack();
    const mirrors = [];
    for (let n = 0; n < 3; n++) mirrors.push(new Mirror(sessions.use(await imap.loggedIn())));
    for (const mirror of mirrors) {
      await mirror.run("SELECT INBOX");
      await mirror.catchUp();
    }
    for (const round of scenario) {
      await Promise.all(mirrors.map((mirror, n) => play(mail, mirror, round[n])));
    }
    await using folder = await mail.store.account("alice").open("INBOX");
    const describe = ({ uid, flags }) => `${uid} ${sorted(flags)}`;
    for (const mirror of mirrors) {
      await mirror.catchUp();
      assert.deepEqual(mirror.messages.map(describe), folder.messages.map(describe));
    }
  }
});

Deno.test("what another program does to the Maildir reaches a session", async () => {
  await using mail = await testStore();
  const path = await mail.makeFolder("alice", "Entwürfe", ["A: 1\n\nbare\n"]);
  await using session = await imapFixture({ store: mail.store }).loggedIn();
  await session.play(`
    C: a SELECT Entw&APw-rfe
    S* * 1 EXISTS
    S* a OK ...
    C: b FETCH 1 (RFC822.SIZE BODY.PEEK[]<8.6>)
    S: * 1 FETCH (RFC822.SIZE 14 BODY[]<8> {6}
    S: bare
    S: )
    S: b OK ...
  `);
  for (const part of ["cur", "new"]) {
    for await (const { name } of Deno.readDir(`${path}/${part}`)) {
      await Deno.remove(`${path}/${part}/${name}`);
    }
  }
  await session.play("C: c FETCH 1 BODY.PEEK[]\nS: c NO [EXPUNGEISSUED] ...");
  await session.play("C: d NOOP\nS: * 1 EXPUNGE\nS: d OK ...");
  for (const name of ["../bob", '""', "a//b", "x".repeat(300)]) {
    assert.match((await session.ask(`SELECT ${name}`)).join(), /^t NO \[(CANNOT|NONEXISTENT)\]/);
  }
});

Deno.test("a session whose folder is deleted is told so and closed", async () => {
  await using mail = await testStore();
  const path = await mail.makeFolder("alice", "Old", ["x"]);
  await using session = await imapFixture({ store: mail.store }).loggedIn();
  await session.ask("SELECT Old");
  await Deno.remove(path, { recursive: true });
  await session.play("C: a NOOP\nS: * BYE The mailbox has been deleted\nS: a OK ...\nCLOSED");
});
