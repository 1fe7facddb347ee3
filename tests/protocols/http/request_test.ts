import assert from "node:assert/strict";
import { ReceivedRequest, requestOf } from "../../../protocols/http/request.ts";

const fields = [["host", "old"], ["a", "1"], ["a", ""], ["b", ""], ["cookie", "c"], [
  "cookie",
  "d",
]];
const received = (authority) =>
  new ReceivedRequest("http://site/", { method: "GET", authority, fields, body: null });

Deno.test("fields read the same with and without a Request", () => {
  for (const authority of ["site", ""]) {
    const [view, { headers }] = [received(authority).headers, requestOf(received(authority))];
    for (const name of ["host", "a", "b", "cookie", "absent"]) {
      assert.deepEqual([view.get(name), view.has(name)], [headers.get(name), headers.has(name)]);
    }
  }
});

Deno.test("a field removed from the Request is gone from the view", () => {
  const view = received("site");
  requestOf(view).headers.delete("a");
  assert.equal(view.headers.get("a"), null);
});
