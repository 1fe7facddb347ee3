import { describeIoError } from "../errors.ts";
import type { Destination } from "./destinations.ts";
import type { Logger } from "./logger.ts";

export interface Serializer<Batch> {
  serializeRequest(batch: Batch): Uint8Array | undefined;
}

/** The SDK's `ExportResultCode`. */
const SUCCESS = 0;
const FAILED = 1;

/** The SDK's exporter, for any signal. An outage is logged when it begins and when it ends. */
export class BatchSender<Batch> {
  readonly #sending = new Set<Promise<void>>();
  #failing = false;

  constructor(
    private readonly destination: Destination,
    private readonly serializers: Record<Destination["encoding"], Serializer<Batch>>,
    private readonly timeoutMs: number,
    private readonly log: Logger,
  ) {}

  export(batch: Batch, done: (result: { code: number }) => void): void {
    const sending = this.#send(batch).then((code) => {
      this.#sending.delete(sending);
      done({ code });
    });
    this.#sending.add(sending);
  }

  async forceFlush(): Promise<void> {
    await Promise.all(this.#sending);
  }

  shutdown(): Promise<void> {
    return this.forceFlush();
  }

  async #send(batch: Batch): Promise<number> {
    const limit = new AbortController();
    const timer = setTimeout(() => limit.abort(), this.timeoutMs);
    try {
      const bytes = this.serializers[this.destination.encoding].serializeRequest(batch);
      if (bytes) await this.destination.send(bytes, limit.signal);
      if (this.#failing) this.log.info("telemetry is exported again");
      this.#failing = false;
      return SUCCESS;
    } catch (error) {
      const reason = describeIoError(error);
      if (!this.#failing) this.log.warn("cannot export telemetry", { reason });
      this.#failing = true;
      return FAILED;
    } finally {
      clearTimeout(timer);
    }
  }
}
