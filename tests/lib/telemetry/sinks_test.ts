import assert from "node:assert/strict";
import { Logger } from "../../../lib/telemetry/logger.ts";
import { formatJson, formatReadable } from "../../../lib/telemetry/sinks.ts";

const record = (fields) => ({ time: new Date(0), level: "warn", message: "AUTH_FAILURE", fields });

Deno.test("what a client typed stays text on one line, in both formats", () => {
  const user = 'a\r\nb" admin=1 \x1b[2J\x9b\u2028\u202e\u{e0001}é';
  const json = formatJson(record({ user, absent: undefined }));
  assert.equal(JSON.parse(json).user, user);
  const readable = formatReadable(record({ user, address: "::1" }));
  assert.equal(JSON.parse(/ user=(".*") address=::1$/.exec(readable)[1]), user);
  for (const line of [json, readable]) assert.match(line, /^[ -~é]+$/);
});

Deno.test("a long field is cut", () => {
  assert.equal(JSON.parse(formatJson(record({ user: "x".repeat(9999) }))).user.length, 1025);
});

Deno.test("a logger drops what is below its level, and adds its context", () => {
  const records = [];
  const log = new Logger((line) => records.push(line), "info").with({ connection: "c" });
  log.debug("quiet");
  log.info("loud", { user: "u" });
  assert.deepEqual(records.map(({ message, fields }) => [message, fields]), [["loud", {
    connection: "c",
    user: "u",
  }]]);
});
