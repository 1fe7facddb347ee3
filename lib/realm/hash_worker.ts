// The thread for the hashes that Web Crypto lacks. An error here ends it; see hash_thread.ts.
import { BCRYPT_MAX_BYTES } from "./hash_job.ts";
import type { HashRequest } from "./hash_thread.ts";
import { shaCryptDigest } from "./sha_crypt_digest.ts";

interface WorkerScope {
  onmessage: (event: MessageEvent<HashRequest>) => void;
  postMessage(key: Uint8Array): void;
}

async function compute({ job, password }: HashRequest): Promise<Uint8Array> {
  if (job.kind === "sha-crypt") return shaCryptDigest(job, password);
  const { bcrypt } = await import("hash-wasm");
  return await bcrypt({
    password: password.subarray(0, BCRYPT_MAX_BYTES),
    salt: job.salt,
    costFactor: job.cost,
    outputType: "binary",
  });
}

if ("WorkerGlobalScope" in globalThis) {
  const scope = globalThis as unknown as WorkerScope;
  scope.onmessage = async ({ data }): Promise<void> => scope.postMessage(await compute(data));
}
