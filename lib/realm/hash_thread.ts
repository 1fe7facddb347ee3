import type { BcryptJob, ShaCryptJob } from "./hash_job.ts";

export interface HashRequest {
  readonly job: BcryptJob | ShaCryptJob;
  readonly password: Uint8Array;
}

/** One worker, started on first use and again after a crash. It takes one request at a time. */
export class HashThread {
  #worker: Worker | undefined;
  #current: PromiseWithResolvers<Uint8Array> | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #closed = false;

  run(request: HashRequest): Promise<Uint8Array> {
    const result = this.#last.then(() => this.#send(request));
    this.#last = result.catch(() => {});
    return result;
  }

  /** Ends the worker. Requests under way, and later ones, are rejected. */
  close(): void {
    this.#closed = true;
    this.#stop("the hashing thread has been stopped");
  }

  #send(request: HashRequest): Promise<Uint8Array> {
    if (this.#closed) throw new Error("the hashing thread has been stopped");
    this.#worker ??= this.#start();
    this.#worker.postMessage(request);
    this.#current = Promise.withResolvers();
    return this.#current.promise;
  }

  #start(): Worker {
    const worker = new Worker(new URL("./hash_worker.ts", import.meta.url), { type: "module" });
    worker.onmessage = ({ data }: MessageEvent<Uint8Array>): void => this.#current?.resolve(data);
    worker.onerror = (event): void => {
      // Left alone, a worker's error would end the whole process.
      event.preventDefault();
      if (worker === this.#worker) this.#stop(`the hashing thread failed: ${event.message}`);
    };
    return worker;
  }

  #stop(reason: string): void {
    this.#worker?.terminate();
    this.#worker = undefined;
    this.#current?.reject(new Error(reason));
  }
}
