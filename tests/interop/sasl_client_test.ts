import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { JDK, startJdkSasl } from "../support/jdk_sasl.ts";
import { interopTest } from "../support/programs.ts";
import { clientSteps, serverSteps } from "../support/sasl_steps.ts";

const ALICE = { user: "alice", password: "wonderland" };

/** Whether gsasl, as a server that knows alice's password, and our client both end content. */
async function gsaslAccepts(mechanism, credentials) {
  const child = spawn("stdbuf", [
    ...["-oL", "gsasl", "--server", `--mechanism=${mechanism}`, `--password=${ALICE.password}`],
    ...["--service=imap", "--hostname=localhost", "--realm=example", "--no-cb"],
    "--quality-of-protection=qop-auth",
  ], { env: { PATH: Deno.env.get("PATH"), LC_ALL: "C.UTF-8" }, timeout: 60_000 });
  const closed = once(child, "close");
  let log = "";
  child.stderr.on("data", (chunk) => log += chunk);
  child.stdin.on("error", () => {});
  const next = clientSteps(mechanism, credentials);
  let step = await next();
  let initial = step.response;
  for await (const line of createInterface({ input: child.stdout })) {
    if (line === mechanism) continue;
    if (!initial) step = step.done ? { done: true } : await next(Buffer.from(line, "base64"));
    initial = undefined;
    child.stdin.write(`${Buffer.from(step.response ?? []).toString("base64")}\n`);
    if (step.done) {
      child.stdin.end("\n");
      break;
    }
  }
  child.stdout.resume();
  await closed;
  assert.match(log, /client trusted|Error authenticating user/);
  return step.done && log.includes("client trusted");
}

interopTest("our client logs in to gsasl", ["gsasl", "stdbuf"], async (t) => {
  for (const name of ["PLAIN", "LOGIN", "CRAM-MD5", "DIGEST-MD5", "SCRAM-SHA-1", "SCRAM-SHA-256"]) {
    await t.step(name, async () => {
      assert.equal(await gsaslAccepts(name, ALICE), true);
      assert.equal(await gsaslAccepts(name, { ...ALICE, password: "wrong" }), false);
    });
  }
});

async function assertLayersAgree(ours, theirs) {
  assert.equal(await theirs.property("qop"), "auth-int");
  assert.equal(ours.maxWrapInput, 2000 - 16);
  assert.equal(await theirs.property("rawsendsize"), `${1000 - 16}`);
  for (const size of [1, 984, 17]) {
    const data = Buffer.from(crypto.getRandomValues(new Uint8Array(size)));
    assert.deepEqual(await theirs.unwrap(ours.wrap(data)), data);
    assert.deepEqual(ours.unwrap(await theirs.wrap(data)), data);
  }
  const altered = await theirs.wrap(Buffer.from("pay 1"));
  altered[4]++;
  assert.throws(() => ours.unwrap(altered), /altered/);
}

interopTest("DIGEST-MD5's integrity layer agrees with the JDK's", JDK, async (t) => {
  await using jdk = startJdkSasl();
  const options = { protections: ["integrity"], maxReceiveSize: 1000 };
  const login = {
    mechanism: "DIGEST-MD5",
    protocol: "imap",
    hostname: "localhost",
    qop: "auth-int",
    maxBuffer: 2000,
  };
  for (const who of [ALICE, { user: "zoë", password: "§wört", authzid: "bob" }]) {
    await t.step(`${who.user} with our client`, async () => {
      const server = await jdk.server({ ...login, ...who });
      const next = clientSteps("DIGEST-MD5", who, options);
      await next();
      const { response } = await next((await server.step()).data);
      const { layer } = await next((await server.step(response)).data);
      assert.equal(await server.authzid(), who.authzid ?? who.user);
      await assertLayersAgree(layer, server);
    });
    await t.step(`${who.user} with our server`, async () => {
      const client = await jdk.client({ ...login, ...who });
      const server = await serverSteps("DIGEST-MD5", who, options);
      const claim = server.next((await client.step(server.next().value)).data).value;
      assert.equal((await claim.check()).kind, "accepted");
      assert.ok((await client.step(claim.lastWord(true))).complete);
      await assertLayersAgree(claim.layer(), client);
    });
  }
});
