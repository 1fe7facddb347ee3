import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { createInterface } from "node:readline";
import { CLUSTER_PROGRAMS, PASSWORD, PROXY, startCluster } from "../support/cluster.ts";
import { until } from "../support/daemon.ts";
import { interopTest } from "../support/programs.ts";
import { append, inboxOf, Load, message, sendMail } from "./cluster_load.ts";

/** An SMTP server that leaves its first caller waiting after EHLO, and takes the others' mail. */
async function startSink() {
  const callers = [];
  const received = [];
  const server = net.createServer((socket) => {
    let text;
    let caller;
    socket.write("220 sink.test\r\n");
    createInterface({ input: socket, crlfDelay: Infinity }).on("error", () => {}).on(
      "line",
      (line) => {
        if (text !== undefined && line !== ".") text += `${line.replace(/^\./, "")}\r\n`;
        else if (line.startsWith("EHLO")) {
          caller = /node\d/.exec(line)[0];
          if (callers.push(caller) > 1) socket.write("250-sink.test\r\n250 8BITMIME\r\n");
        } else if (line === "QUIT") socket.end("221 Bye\r\n");
        else {
          if (line === ".") received.push({ caller, text });
          text = line === "DATA" ? "" : undefined;
          socket.write(line === "DATA" ? "354 Go on\r\n" : "250 OK\r\n");
        }
      },
    );
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const close = () => new Promise((resolve) => server.close(resolve));
  return { port: server.address().port, callers, received, [Symbol.asyncDispose]: close };
}

interopTest("two nodes behind HAProxy", CLUSTER_PROGRAMS, async (t) => {
  await using sink = await startSink();
  const users = ["ann", "ben", "cat", "dan", "eve", "fay", "gus", "hal"];
  await using cluster = await startCluster({ users, smarthostPort: sink.port });
  const { nodes, redis, postgres, database } = cluster;
  const [one, two] = nodes;

  const allReport = (pattern) =>
    until(async () =>
      (await Promise.all(nodes.map((node) => node.readiness()))).every((text) => pattern.test(text))
    );
  async function allWell() {
    await allReport(/^200 ready\n(.*: ok\n){2,}$/);
    await until(() => nodes.every(cluster.isInRotation));
  }
  async function imapAs(user, address) {
    const imap = await cluster.dial(address, "imap");
    await imap.play(`S: * OK ...\nC: a LOGIN ${user} ${PASSWORD}\nS* a OK ...`);
    return imap;
  }
  async function idleAs(user, address) {
    const imap = await imapAs(user, address);
    await imap.play("C: a SELECT INBOX\nS* a OK ...\nC: a IDLE\nS: + ...");
    return imap;
  }
  async function deliver(address, user) {
    await using smtp = await cluster.dial(address, "smtp");
    await smtp.play("S: 220 ...\nC: EHLO client.test\nS* 250 ...");
    await sendMail(smtp, `${user}@example.com`, message(1));
  }
  async function tryLogin(address, from, password) {
    await using imap = await cluster.dial(address, "imap", from);
    await imap.play(`S: * OK ...\nC: a LOGIN ann ${password}`);
    return (await imap.until("a ...")).at(-1);
  }
  async function assertLockoutIsShared(from) {
    const guesses = [1, 2, 3, 4, 5].map((guess) => tryLogin(one.address, from, `guess${guess}`));
    for (const reply of await Promise.all(guesses)) assert.match(reply, /^a NO/);
    const replies = [two.address, PROXY].map((address) => tryLogin(address, from, PASSWORD));
    for (const reply of await Promise.all(replies)) assert.match(reply, /^a NO \[UNAVAILABLE\]/);
    assert.match(await tryLogin(PROXY, "127.0.0.3", PASSWORD), /^a OK/);
  }
  await allWell();

  await t.step("a lockout earned on one holds on the other, for that client alone", async () => {
    await assertLockoutIsShared("127.0.0.2");
  });

  await t.step("concurrent appends through both get distinct, rising UIDs", async () => {
    const appended = new Map();
    let highest = 0;
    await Promise.all([one, two, one, two].map(async (node, client) => {
      await using imap = await imapAs("ben", node.address);
      for (let count = 0; count < 25; count++) {
        const [text, floor] = [message(client * 25 + count), highest];
        const uid = await append(imap, text);
        assert.ok(uid > floor, `UID ${uid} came after ${floor}`);
        highest = Math.max(highest, uid);
        appended.set(uid, text);
      }
    }));
    assert.equal(appended.size, 100);
    for (const node of nodes) assert.deepEqual(await inboxOf(cluster, node, "ben"), appended);
  });

  await t.step("IDLE on one hears a delivery on the other", async () => {
    await using imap = await idleAs("cat", one.address);
    for (const count of [1, 2]) {
      await deliver(two.address, "cat");
      await imap.until(`* ${count} EXISTS`);
    }
  });

  await t.step("when Redis is killed under load, no client notices", async () => {
    await using load = new Load(cluster, "dan");
    await load.more("accepted", 5);
    await redis.stop("SIGKILL");
    await allReport(/^200 ready\n.*shared state: degraded/s);
    await load.more("accepted", 5);
    await redis.restart();
    await allWell();
    await load.more("accepted", 5);
    await load.verify(two);
    assert.deepEqual([load.refused, load.dropped], [{ smtp: 0, imap: 0, pop3: 0 }, 0]);
    await assertLockoutIsShared("127.0.0.4");
  });

  await t.step("when a node is killed under load, the other takes over, queue too", async () => {
    {
      await using smtp = await cluster.dial(PROXY, "submission");
      await smtp.play(`S: 220 ...\nC: EHLO client.test\nS* 250 ...
        C: AUTH PLAIN ${btoa(`\0ann\0${PASSWORD}`)}\nS: 235 ...`);
      await sendMail(smtp, "far@remote.test", message(25));
    }
    await until(() => sink.callers.length > 0);
    const [victim, survivor] = sink.callers[0] === one.name ? [one, two] : [two, one];
    await using load = new Load(cluster, "eve");
    await load.more("accepted", 5);
    await victim.stop("SIGKILL");
    await until(() => !cluster.isInRotation(victim));
    const { dropped } = load;
    await load.more("accepted", 5);
    await victim.start();
    await allWell();
    await load.more("accepted", 5);
    await load.verify(victim);
    assert.equal(load.dropped, dropped, "connections were lost after the failover");

    // Stands in for the rest of the lease's 30 seconds.
    await database.query("UPDATE gumdrop_queue SET leased_until = now()");
    await until(async () => (await database.query("SELECT FROM gumdrop_queue")).length === 0);
    assert.deepEqual(sink.received.map(({ caller }) => caller), [survivor.name]);
    assert.ok(sink.received[0].text.endsWith(message(25).split("\r\n\r\n")[1]));
  });

  await t.step("when PostgreSQL crashes under load, clients are told to try later", async () => {
    await using idling = await idleAs("gus", one.address);
    await using load = new Load(cluster, "fay");
    await load.more("accepted", 5);
    await postgres.crash();
    await allReport(/^503 unavailable\n.*: down: /s);
    await until(() => !nodes.some(cluster.isInRotation));
    await load.more("refused", 5);
    await postgres.restart();
    await allWell();
    await load.more("accepted", 5);
    await load.verify(one);
    assert.equal(load.dropped, 0);
    await deliver(two.address, "gus");
    await idling.until("* 1 EXISTS");
  });

  await t.step("a node that is told to stop under load leaves cleanly", async () => {
    await using load = new Load(cluster, "hal");
    await load.more("accepted", 5);
    assert.equal((await one.stop("SIGTERM")).code, 0);
    await load.more("accepted", 15);
    await load.verify(two);
  });
});
