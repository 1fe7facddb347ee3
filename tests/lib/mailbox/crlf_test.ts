import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { CrlfConverter } from "../../../lib/mailbox/crlf.ts";

Deno.test("bare LF becomes CRLF wherever the chunks are cut", async () => {
  const chunks = fc.array(fc.string({ unit: fc.constantFrom("\r", "\n", "a"), maxLength: 4 }));
  await fc.assert(
    fc.property(chunks, (parts) => {
      const converter = new CrlfConverter();
      const output = Buffer.concat(parts.map((part) => converter.convert(Buffer.from(part))));
      assert.equal(output.toString(), parts.join("").replace(/\r?\n/g, "\r\n"));
    }),
    { seed: 1, numRuns: 300 },
  );
});
