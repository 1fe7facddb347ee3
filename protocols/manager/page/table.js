import { byId, element, setText } from "./dom.js";
import { number } from "./format.js";
import { emptyState } from "./widgets.js";

/**
 * A live table. `columns` are `{ title, kind, cell(record) }`, where `kind` is a class name.
 * Rows that have not changed stay in place, so a refresh disturbs neither focus nor selection.
 */
export function createTable(label, columns) {
  const titles = columns.map(({ title, kind = "" }) =>
    element("th", { scope: "col", class: kind }, element("span", {}, title))
  );
  const body = element("tbody", {});
  const head = element("thead", {}, element("tr", {}, titles));
  const table = element("table", { "aria-label": label, hidden: "" }, head, body);
  const placeholder = element("div", {}, emptyState("", "Loading…"));
  const footer = element("p", { class: "footer muted", hidden: "" });
  let rows = new Map();

  function createRow(record) {
    const cells = columns.map(({ title, kind = "", cell }) =>
      element("td", { class: kind, "data-title": title }, cell(record))
    );
    return element("tr", {}, cells);
  }

  function placeRows(records) {
    const previous = rows;
    rows = new Map(records.map((record) => {
      const key = JSON.stringify(record);
      return [key, previous.get(key) ?? createRow(record)];
    }));
    for (const [key, row] of previous) {
      if (rows.has(key)) continue;
      if (row.contains(document.activeElement)) byId("view").focus({ preventScroll: true });
      row.remove();
    }
    let next = body.firstChild;
    for (const row of rows.values()) {
      if (row === next) next = row.nextSibling;
      else body.insertBefore(row, next);
    }
  }

  return {
    node: element("div", {}, table, placeholder, footer),
    /** `empty` is the title and the hint to show in place of no rows. */
    show(records, { total = records.length, empty = [] } = {}) {
      placeRows(records);
      table.hidden = records.length === 0;
      placeholder.replaceChildren(...table.hidden ? [emptyState(...empty)] : []);
      footer.hidden = total <= records.length;
      setText(footer, `Showing ${number(records.length)} of ${number(total)}.`);
    },
  };
}
