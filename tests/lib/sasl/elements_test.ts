import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { ElementReader, ElementWriter } from "../../../lib/sasl/elements.ts";
import { SaslError } from "../../../lib/sasl/error.ts";

const hex = (text: string) => new Uint8Array(Buffer.from(text, "hex"));
const framed = (body: Uint8Array) => Uint8Array.of(0, 0, 0, body.length, ...body);

Deno.test("elements are written as in the draft's examples", () => {
  const buffer = new ElementWriter().mpi(1n).mpi(511n).os(hex("")).text("").eos(hex("7a")).finish();
  assert.deepEqual(buffer, framed(hex("000101" + "000201ff" + "00" + "0000" + "000000017a")));
});

Deno.test("any run of elements is read back", async () => {
  const element = fc.oneof(
    fc.tuple(fc.constant("os"), fc.uint8Array({ maxLength: 255 })),
    fc.tuple(fc.constant("eos"), fc.uint8Array({ maxLength: 600, size: "max" })),
    fc.tuple(fc.constant("mpi"), fc.bigInt(0n, 1n << 2100n)),
    fc.tuple(
      fc.constant("text"),
      fc.string({ unit: "binary" }).map((text) => text.replaceAll("\0", "").normalize("NFKC")),
    ),
    ...[1, 2, 4].map((width) =>
      fc.tuple(
        fc.constant("scalar"),
        fc.integer({ min: 0, max: 256 ** width - 1 }),
        fc.constant(width),
      )
    ),
  );
  await fc.assert(
    fc.property(fc.array(element), (elements) => {
      const writer = new ElementWriter();
      for (const [kind, value, width] of elements) writer[kind](value, width);
      const reader = new ElementReader(writer.finish());
      for (const [kind, value, width] of elements) assert.deepEqual(reader[kind](width), value);
      reader.end();
    }),
    { seed: 8 },
  );
});

Deno.test("noise is refused, or has only one spelling", async () => {
  const noise = fc.array(fc.oneof(fc.nat(3), fc.constant(0), fc.nat(255)), { maxLength: 7 });
  await fc.assert(
    fc.property(noise, fc.constantFrom("os", "eos", "mpi", "text"), (body, kind) => {
      const buffer = framed(Uint8Array.from(body));
      let value;
      try {
        const reader = new ElementReader(buffer);
        value = reader[kind]();
        reader.end();
      } catch (error) {
        return assert.ok(error instanceof SaslError);
      }
      assert.deepEqual(new ElementWriter()[kind](value).finish(), buffer);
    }),
    { seed: 8, numRuns: 1000 },
  );
});

Deno.test("ill-formed and oversized elements are refused", () => {
  const reading = (body: string) => new ElementReader(framed(hex(body)));
  for (
    const [attempt, message] of [
      [() => new ElementReader(hex("0000")), /cut short/],
      [() => new ElementReader(hex("ffffffff"), Infinity), /too long/],
      [() => new ElementReader(framed(hex("0102")), 1), /too long/],
      [() => new ElementReader(hex("000000010102")), /as long as/],
      [() => reading("00020001").mpi(), /zero octet/],
      [() => reading("0001ff").text(), /UTF-8/],
      [() => reading("000100").text(), /NUL/],
      [() => reading("00").end(), /left over/],
      [() => new ElementWriter().os(new Uint8Array(256)), /8 bits/],
      [() => new ElementWriter().text("a".repeat(65_536)), /16 bits/],
      [() => new ElementWriter().text("\ufb01"), /NFKC/],
      [() => new ElementWriter().text("\ud800"), /NFKC/],
      [() => new ElementWriter().mpi(-1n), /negative/],
      [() => new ElementWriter().scalar(1.5, 4), /32 bits/],
    ]
  ) assert.throws(attempt, { name: "SaslError", message });
});
