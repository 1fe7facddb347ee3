import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { toToml } from "../config/convert.ts";
import { parseDocument } from "../config/formats/read.ts";
import { Problems } from "../config/problems.ts";
import { REFERENCE_PAGE, renderReference } from "../scripts/reference.ts";

const ROOT = new URL("../", import.meta.url);
const pages = [
  "README.md",
  ...[...Deno.readDirSync(new URL("docs", ROOT))].map(({ name }) => `docs/${name}`),
].filter((name) => name.endsWith(".md"))
  .map((name) => ({ name, text: Deno.readTextFileSync(new URL(name, ROOT)) }));

Deno.test("the reference is what `deno task reference` writes", async () => {
  assert.equal(await Deno.readTextFile(REFERENCE_PAGE), renderReference());
});

Deno.test("the manual's configuration examples use only names that exist", () => {
  const examples = pages.flatMap(({ name, text }) =>
    [...text.matchAll(/^```(?:toml|xml)\n([^]*?)^```/gm)].map(([, example]) => ({ name, example }))
  ).filter(({ example }) =>
    /^(\[\[(service|realm|user|mailbox-factory)\]\]|<(gumdrop|realm)>)/m.test(example)
  );
  assert.ok(examples.length > 0);
  for (const { name, example } of examples) {
    const problems = new Problems();
    toToml(parseDocument(example, name, problems), problems);
  }
});

Deno.test("the manual's links lead somewhere, and the README lists every page", () => {
  for (const { name, text } of pages) {
    for (const [, target] of text.matchAll(/\]\((?!https?:|#)([^)#]+)/g)) {
      assert.ok(existsSync(new URL(target, new URL(name, ROOT))), `${name} links to ${target}`);
    }
  }
  for (const { name } of pages.slice(1)) assert.ok(pages[0].text.includes(`(${name})`), name);
});
