// Gumdrop's own main, which on SIGUSR2 also collects its garbage and writes down what is left.
import { renameSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { main } from "../../cli/main.ts";

declare const gc: () => void;

Deno.addSignalListener("SIGUSR2", async () => {
  // Finalizers run between collections, and free more.
  for (let round = 0; round < 3; round++) {
    gc();
    await sleep(10);
  }
  writeFileSync("memory.tmp", JSON.stringify(Deno.memoryUsage()));
  renameSync("memory.tmp", "memory.json");
});

// If the soak is killed, its server must not stay behind.
const soak = Deno.ppid;
setInterval(() => Deno.ppid === soak || Deno.exit(1), 1000);

Deno.exit(await main(Deno.args));
