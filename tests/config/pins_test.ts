import assert from "node:assert/strict";
import { configFolder } from "../support/config.ts";

const PIN = "AB:".repeat(31) + "AB";

Deno.test("pins that could protect nothing are configuration errors", async () => {
  await using folder = await configFolder();
  for (
    const [issuer, properties, expected] of [
      ["https://127.0.0.1", { pins: "" }, /empty/],
      ["https://127.0.0.1", { pins: "abc" }, /SHA-256 fingerprint/],
      ["https://127.0.0.1", { "trust-pins-alone": "true" }, /needs pins/],
      [
        "https://127.0.0.1",
        { pins: PIN, "trust-pins-alone": "true", "ca-file": "ca.pem" },
        /unused/,
      ],
      ["http://127.0.0.1", { pins: PIN }, /needs TLS/],
    ] as const
  ) {
    const lines = Object.entries({ issuer, audience: "mail", ...properties })
      .map(([name, value]) => `<property name="${name}" value="${value}"/>`);
    const config = `<gumdrop><realm id="r" class="oauth">${lines.join("")}</realm></gumdrop>`;
    assert.match((await folder.errors(config)).join("\n"), expected);
  }
});
