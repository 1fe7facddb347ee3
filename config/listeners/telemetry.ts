import { reference } from "../components.ts";
import { optional } from "../schema/properties.ts";

export const TELEMETRY = {
  telemetryConfig: optional(
    reference("telemetry-config"),
    "Where the service's spans, metrics and events are exported. Default: the only one, if any.",
  ),
};
