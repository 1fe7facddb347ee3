// Preloaded into a server. SIGUSR2 starts a V8 CPU profile, and the next saves it in the working
// folder. The file `profiling` is there in between.
import { Session } from "node:inspector/promises";

const session = new Session();
let profiling = false;

session.connect();
Deno.addSignalListener("SIGUSR2", async () => {
  profiling = !profiling;
  if (profiling) {
    await session.post("Profiler.enable");
    await session.post("Profiler.start");
    await Deno.writeTextFile("profiling", "");
  } else {
    const { profile } = await session.post("Profiler.stop");
    await Deno.writeTextFile("profile.json", JSON.stringify(profile));
    await Deno.remove("profiling");
  }
});
