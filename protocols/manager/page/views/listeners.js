import { get } from "../api.js";
import { millisecondsUntil } from "../clock.js";
import { element } from "../dom.js";
import { count, day } from "../format.js";
import { panel, pill } from "../widgets.js";

const DAY_MS = 86_400_000;
const WARNING_DAYS = 14;
const TRANSPORTS = { tls: "TLS", starttls: "STARTTLS", quic: "QUIC", plain: "No TLS" };
const LABELS = { tls: "TLS" };
const LEFT_OUT = "left out";

export function listenersView() {
  const cards = element("div", { class: "cards" });
  let shown;
  return {
    node: element("div", {}, element("h1", { class: "unseen" }, "Listeners"), cards),
    async refresh(signal) {
      const { now, listeners } = await get("listeners", {}, signal);
      const state = JSON.stringify([listeners, new Date(now).getHours()]);
      if (state !== shown) cards.replaceChildren(...listeners.map(card));
      shown = state;
    },
  };
}

export function expiresSoon({ expires }) {
  return millisecondsUntil(expires) < WARNING_DAYS * DAY_MS;
}

function card({ service, protocol, transport, endpoints, facts, certificates }) {
  const note = endpoints
    .map(({ address, port }) => `${address.includes(":") ? `[${address}]` : address}:${port}`)
    .join(", ");
  const controls = [
    pill(protocol.toUpperCase()),
    pill(TRANSPORTS[transport] ?? transport, transport === "plain" ? "warn" : "good"),
  ];
  const rows = [
    ...certificates.map((certificate) => ["expiry", expiry(certificate)]),
    ...facts.filter(({ label }) => label !== LEFT_OUT).map((
      { label, text },
    ) => [LABELS[label] ?? label, text]),
    ...leftOut(facts),
  ].flatMap(([label, value]) => [element("dt", {}, label), element("dd", {}, value)]);
  return panel(
    { title: service, note, level: "h2", controls },
    element("dl", { class: "facts" }, rows),
  );
}

/** Folded away, as there are often more of these than of all other facts. */
function leftOut(facts) {
  const reasons = facts.filter(({ label }) => label === LEFT_OUT).map(({ text }) =>
    element("li", {}, text)
  );
  if (reasons.length === 0) return [];
  const summary = element("summary", {}, "Other mechanisms, and why");
  return [[LEFT_OUT, element("details", {}, summary, element("ul", {}, reasons))]];
}

function expiry(certificate) {
  const left = millisecondsUntil(certificate.expires);
  const days = Math.floor(left / DAY_MS);
  const state = left <= 0 ? pill("Expired", "bad") : pill(
    days ? `${count(days, "day")} left` : "Less than a day left",
    expiresSoon(certificate) ? "warn" : "good",
  );
  return [
    state,
    ` ${certificate.subject.replaceAll("\n", ", ")}, until ${day(certificate.expires)}`,
  ];
}
