import { metrics, trace } from "@opentelemetry/api";
import { VERSION } from "../version.ts";
import type { SecurityEvents } from "./events.ts";
import { Measurements } from "./metrics.ts";
import { traceConnections } from "./spans.ts";

/** Reports to the global providers, which Deno installs when started with `OTEL_DENO=true`. */
export function exportThroughRuntime(events: SecurityEvents): Measurements {
  traceConnections(events, trace.getTracer("gumdrop", VERSION));
  return new Measurements(events, metrics.getMeter("gumdrop", VERSION));
}
