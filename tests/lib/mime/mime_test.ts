import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { parseAddresses } from "../../../lib/mime/addresses.ts";
import { parseContentType } from "../../../lib/mime/parameters.ts";
import {
  MAX_DEPTH,
  MAX_HEADER_BYTES,
  MAX_PARTS,
  MAX_TOTAL_HEADER_BYTES,
  parseStructure,
} from "../../../lib/mime/structure.ts";
import { decodeTransfer } from "../../../lib/mime/transfer_encoding.ts";

const SEEDED = { seed: 2045, numRuns: 150 };
const chunkSize = fc.integer({ min: 1, max: 9 });
const soup = (...pieces: string[]) =>
  fc.array(fc.constantFrom(...pieces), { maxLength: 40, size: "max" }).map((all) => all.join(""));

async function* chunked(text: string, size = 65_536) {
  const bytes = Buffer.from(text, "latin1");
  for (let start = 0; start < bytes.length; start += size) {
    yield bytes.subarray(start, start + size);
  }
}

const parse = (text: string, size?: number) => parseStructure(chunked(text, size));
const everyPart = (part) => [part, ...part.children.flatMap(everyPart)];
const multipart = (boundary) => `Content-Type: multipart/mixed; boundary=${boundary}\r\n\r\n`;
const ENCLOSING = "Content-Type: message/rfc822\r\n\r\n";

async function decode(encoding: string, text: string, size?: number) {
  const chunks = await Array.fromAsync(decodeTransfer(encoding, chunked(text, size)));
  return Buffer.concat(chunks).toString("latin1");
}

Deno.test("any text has a sound tree, however it is cut into chunks", async () => {
  const lines = ["--a\r\n", "--a--\r\n", "--ab\r\n", "--ab--", "\r\n", "\n", "\r", "x", " ", "A:"];
  const message = soup(multipart("a"), multipart("ab"), ENCLOSING, ...lines);
  await fc.assert(
    fc.asyncProperty(message, chunkSize, async (rest, size) => {
      const text = multipart("a") + rest;
      const root = await parse(text);
      assert.deepEqual(await parse(text, size), root);
      assert.deepEqual([root.start, root.end], [0, text.length]);
      for (const { start, bodyStart, end, lines, children, kind } of everyPart(root)) {
        const offsets = [start, bodyStart, ...children.flatMap((c) => [c.start, c.end]), end];
        assert.deepEqual(offsets, offsets.toSorted((a, b) => a - b));
        assert.equal(lines, text.slice(bodyStart, end).split("\n").length - 1);
        if (kind === "message") assert.equal(children.length, 1);
      }
    }),
    SEEDED,
  );
});

Deno.test("the bodies that went into a tree are found in it", async () => {
  const { tree } = fc.letrec((tie) => ({
    tree: fc.oneof(
      { maxDepth: 3 },
      soup("x", "-", "\r\n"),
      fc.array(tie("tree"), { maxLength: 3 }),
    ),
  }));
  const write = (node, depth = 0) =>
    typeof node === "string" ? `\r\n${node}` : multipart(`b${depth}`) +
      node.map((child) => `--b${depth}\r\n${write(child, depth + 1)}\r\n`).join("") +
      `--b${depth}--`;
  await fc.assert(
    fc.asyncProperty(tree, async (node) => {
      const text = write(node);
      const read = ({ kind, children, bodyStart, end }) =>
        kind === "leaf" ? text.slice(bodyStart, end) : children.map(read);
      assert.deepEqual(read(await parse(text)), node);
    }),
    SEEDED,
  );
});

Deno.test("what lies past the limits on depth and parts is opaque, and none of it is lost", async () => {
  const deep = ENCLOSING.repeat(5000);
  const chain = everyPart(await parse(deep));
  assert.equal(chain.length, MAX_DEPTH);
  assert.equal(chain.at(-1).mediaType, "application/octet-stream");
  const wide = multipart("a") + "--a\r\n".repeat(2 * MAX_PARTS);
  const parts = everyPart(await parse(wide));
  assert.equal(parts.length, MAX_PARTS);
  assert.deepEqual([chain.at(-1).end, parts.at(-1).end], [deep.length, wide.length]);
});

Deno.test("headers past the limits are not held, and offsets stay exact", async () => {
  const header = `A: b\r\nC: ${"x".repeat(MAX_HEADER_BYTES)}\r\n\r\n`;
  const { headers, headersCut, bodyStart } = await parse(`${header}body`);
  assert.deepEqual([headers.length, headersCut, bodyStart], [1, true, header.length]);
  const root = await parse(multipart("a") + `--a\r\nA: ${"x".repeat(200_000)}\r\n`.repeat(12));
  const held = everyPart(root).flatMap((part) => part.headers).map(({ raw }) => raw).join("");
  assert.ok(held.length <= MAX_TOTAL_HEADER_BYTES);
  assert.equal(root.children.length, 12);
});

Deno.test("transfer encodings give back any bytes, in chunks of any size", async () => {
  await fc.assert(
    fc.asyncProperty(fc.uint8Array({ maxLength: 60 }), chunkSize, async (array, size) => {
      const bytes = Buffer.from(array);
      const base64 = bytes.toString("base64").replace(/.{7}/g, "$&\r\n");
      const quoted = bytes.toString("hex").replace(/../g, "=$&").replace(/.{9}/g, "$&= \r\n");
      assert.equal(await decode("base64", base64, size), bytes.toString("latin1"));
      assert.equal(await decode("quoted-printable", quoted, size), bytes.toString("latin1"));
    }),
    SEEDED,
  );
});

Deno.test("broken transfer encodings decode alike in chunks of any size", async () => {
  assert.equal(await decode("base64", "YQ==\r\nY!g==Yw"), "abc");
  assert.equal(await decode("quoted-printable", "a=zz b \t\r\n=3d=\r\nc="), "a=zz b\r\n=c=");
  const broken = soup("=", "4", "A", "z", " ", "\r", "\n", "\r\n");
  await fc.assert(
    fc.asyncProperty(broken, chunkSize, async (text, size) => {
      for (const encoding of ["base64", "quoted-printable"]) {
        assert.equal(await decode(encoding, text, size), await decode(encoding, text));
      }
    }),
    SEEDED,
  );
});

Deno.test("parameters are joined as in RFC 2231 §4.1", () => {
  const value = "application/x-stuff; title*0*=us-ascii'en'This%20is%20; title*1=\"isn't it!\"";
  assert.deepEqual(parseContentType(value).parameters, [
    ["title*", "us-ascii'en'This%20is%20isn%27t%20it!"],
  ]);
});

Deno.test("addresses are read as in RFC 5322 §A.5, and any text stays within the limit", async () => {
  assert.deepEqual(
    parseAddresses("Pete(A nice \\) chap) <pete(his account)@silly.test(his host)>"),
    [{ name: "Pete", route: "", local: "pete", domain: "silly.test" }],
  );
  await fc.assert(
    fc.property(soup(...'a.@<>()[]:;,"\\ '), (text) => {
      assert.ok(parseAddresses(text, 3).length <= 3);
      assert.equal(parseContentType(`a/b;${text}`).subtype, "b");
    }),
    SEEDED,
  );
});
