// Times on the page count from the server's clock, which the browser's may not match.
import { element, setText } from "./dom.js";
import { day, duration, timeOfDay } from "./format.js";

let offset = 0;

export function setServerTime(time) {
  offset = Date.parse(time) - Date.now();
}

export function millisecondsUntil(time) {
  return Date.parse(time) - Date.now() - offset;
}

const WORDINGS = {
  ago: (time) => `${duration(-millisecondsUntil(time))} ago`,
  age: (time) => duration(-millisecondsUntil(time)),
  due: (time) => millisecondsUntil(time) > 0 ? `in ${duration(millisecondsUntil(time))}` : "now",
  stamp: (time) =>
    day(time) === day(Date.now() + offset) ? timeOfDay(time) : `${day(time)} ${timeOfDay(time)}`,
};

/** A time that `tick` keeps current. `wording` is a key of `WORDINGS`. */
export function moment(time, wording) {
  const title = `${day(time)} ${timeOfDay(time, "long")}`;
  return element(
    "time",
    { datetime: time, title, "data-wording": wording },
    WORDINGS[wording](time),
  );
}

export function tick() {
  for (const node of document.querySelectorAll("time:not([data-wording=stamp])")) {
    setText(node, WORDINGS[node.dataset.wording](node.dateTime));
  }
}
