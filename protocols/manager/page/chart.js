import { element, setText, shape } from "./dom.js";
import { EVENT_KINDS } from "./events.js";
import { duration, number, timeOfDay } from "./format.js";

const HEIGHT = 168;
const MARGIN = { top: 8, bottom: 22, left: 40 };
const PLOT_HEIGHT = HEIGHT - MARGIN.top - MARGIN.bottom;
const LABEL_SPACING = 90;
const KINDS = Object.entries(EVENT_KINDS);

/** Totals, and stacked bars over time. Pointing at a bar, or the arrow keys, read it out. */
export function createChart() {
  const totals = KINDS.map(() => element("dd", {}, "–"));
  const tiles = KINDS.map(([, { total, tone }], index) =>
    element("div", { class: tone }, element("dt", {}, total), totals[index])
  );
  const svg = shape("svg", {
    height: HEIGHT,
    role: "img",
    tabindex: 0,
    "aria-label": "Security events over time. The left and right arrow keys read out each bar.",
  });
  const readout = element("figcaption", { class: "muted", "aria-live": "off" });
  let data;
  let chosen;

  function draw() {
    if (!data || svg.clientWidth === 0) return;
    const { buckets, step } = data;
    svg.replaceChildren(...plot(data, svg.clientWidth, chosen));
    setText(
      readout,
      buckets[chosen] ? describe(buckets[chosen]) : `Each bar is ${duration(step * 1000)}.`,
    );
  }

  function choose(index) {
    if (!data) return;
    const next = index === undefined
      ? index
      : Math.max(0, Math.min(data.buckets.length - 1, index));
    if (next === chosen) return;
    chosen = next;
    readout.ariaLive = chosen !== undefined && svg.matches(":focus") ? "polite" : "off";
    draw();
  }

  svg.addEventListener("pointermove", ({ clientX }) => {
    const { left, width } = svg.getBoundingClientRect();
    const share = (clientX - left - MARGIN.left) / (width - MARGIN.left);
    choose(Math.floor(share * data?.buckets.length));
  });
  svg.addEventListener("keydown", (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (move) choose((chosen ?? Infinity) + move);
  });
  for (const type of ["pointerleave", "blur"]) svg.addEventListener(type, () => choose(undefined));
  new ResizeObserver(draw).observe(svg);

  return {
    nodes: [
      element("dl", { class: "totals" }, tiles),
      element("figure", { class: "chart" }, svg, readout),
    ],
    show(counts) {
      data = counts;
      KINDS.forEach(([type], index) => {
        setText(totals[index], number(sum(data.buckets.map((bucket) => bucket.counts[type]))));
      });
      draw();
    },
  };
}

function plot({ buckets, step }, width, chosen) {
  const top = axisTop(Math.max(...buckets.map(({ counts }) => sum(Object.values(counts)))));
  const slot = (width - MARGIN.left) / buckets.length;
  const xOf = (index) => MARGIN.left + index * slot;
  const yOf = (value) => MARGIN.top + PLOT_HEIGHT * (1 - value / top);

  const grid = [0, top / 2, top].flatMap((value) => [
    shape("line", { x1: MARGIN.left, x2: width, y1: yOf(value), y2: yOf(value) }),
    shape(
      "text",
      { x: MARGIN.left - 8, y: yOf(value) + 4, "text-anchor": "end" },
      value.toLocaleString("en", { notation: "compact" }),
    ),
  ]);
  const every = [6, 12, 30, 60].find((bars) => bars * slot >= LABEL_SPACING) ?? 60;
  const times = buckets.flatMap(({ time }, index) => {
    const x = xOf(index);
    if (Math.round(Date.parse(time) / 1000 / step) % every !== 0 || x > width - 20) return [];
    return shape("text", { x, y: HEIGHT - 4, "text-anchor": "middle" }, timeOfDay(time, "short"));
  });
  const bars = buckets.flatMap(({ counts }, index) => {
    let stacked = 0;
    return KINDS.filter(([type]) => counts[type] > 0).map(([type, { tone }]) => {
      stacked += counts[type];
      const height = Math.max(1, PLOT_HEIGHT * counts[type] / top - 1);
      const box = { x: xOf(index) + slot * 0.14, y: yOf(stacked), width: slot * 0.72, height };
      return shape("rect", { class: tone, rx: 1.5, ...box });
    });
  });
  const highlight = buckets[chosen]
    ? [
      shape("rect", {
        class: "chosen",
        x: xOf(chosen),
        y: MARGIN.top,
        width: slot,
        height: PLOT_HEIGHT,
      }),
    ]
    : [];
  return [...highlight, ...grid, ...times, ...bars];
}

/** A round number that holds the peak and whose half is whole. */
function axisTop(peak) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(peak, 1)));
  const candidates = [1, 2, 3, 4, 6, 8, 10].map((factor) => factor * magnitude);
  return candidates.find((top) => top >= Math.max(peak, 4));
}

function describe({ time, counts }) {
  const parts = KINDS.map(([type, { label }]) => `${number(counts[type])} ${label.toLowerCase()}`);
  return `${timeOfDay(time)}: ${parts.join(", ")}`;
}

function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}
