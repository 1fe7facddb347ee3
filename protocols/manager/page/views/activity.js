import { requestRefresh } from "../actions.js";
import { get } from "../api.js";
import { createChart } from "../chart.js";
import { element } from "../dom.js";
import { panel, select } from "../widgets.js";
import { createFeed } from "./feed.js";

/** By the seconds in one bar. */
const PERIODS = {
  10: { label: "Last 5 minutes", buckets: 30 },
  60: { label: "Last hour", buckets: 60 },
  300: { label: "Last 6 hours", buckets: 72 },
  1200: { label: "Last 24 hours", buckets: 72 },
};

export function activityView() {
  const chart = createChart();
  const feed = createFeed();
  const period = select(
    "Period",
    Object.entries(PERIODS).map(([step, { label }]) => [step, label]),
  );
  period.addEventListener("change", requestRefresh);

  async function refreshChart(signal) {
    const step = period.value;
    chart.show(await get("events/counts", { step, buckets: PERIODS[step].buckets }, signal));
  }

  const overview = panel({ title: "Activity", controls: [period] }, chart.nodes);
  return {
    node: element("div", { class: "stack" }, overview, feed.node),
    refresh: (signal) => Promise.all([refreshChart(signal), feed.refresh(signal)]),
  };
}
