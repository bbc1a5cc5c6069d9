// Lays rows out as a table. On a narrow screen, each row becomes a block whose cells carry their headings.

import { button, hint, html } from "./elements.js";
import { count } from "./format.js";
import { redraw } from "./patch.js";

const PAGE = 25;

/** A column has a `name` and a `cell` that shows a row. It may be `isNumber`, and have a `value` to sort by. */
const style = (column) => ({ class: column.isNumber ? "number" : "text" });

function build(columns, rows, keyOf, heading) {
  const cell = (row) => (column) => html("td", { ...style(column), "data-label": column.name }, column.cell(row));
  const line = (row) => html("tr", { "data-key": keyOf(row) }, columns.map(cell(row)));
  const head = html("thead", {}, html("tr", {}, columns.map(heading)));
  return html("div", { class: "scroller" }, html("table", {}, head, html("tbody", {}, rows.map(line))));
}

const plainHeading = (column) => html("th", { scope: "col", ...style(column) }, column.name);

export const table = (columns, rows, keyOf, otherwise) =>
  rows.length === 0 ? hint(otherwise) : build(columns, rows, keyOf, plainHeading);

/** Makes a table that remembers its order, and how many of its rows the reader has asked to see. */
export function sortableTable(columns, keyOf, firstOrder) {
  let [by, isDescending, shown] = [columns.find((it) => it.name === firstOrder), true, PAGE];

  function heading(column) {
    if (!column.value) return plainHeading(column);
    const sort = () => {
      [by, isDescending] = [column, column === by ? !isDescending : Boolean(column.isNumber)];
      redraw();
    };
    const order = column === by && (isDescending ? "descending" : "ascending");
    return html("th", { scope: "col", "aria-sort": order, ...style(column) }, button(column.name, sort));
  }

  function compare(a, b) {
    const order = by.isNumber ? by.value(a) - by.value(b) : by.value(a).localeCompare(by.value(b));
    return (isDescending ? -order : order) || keyOf(a).localeCompare(keyOf(b));
  }

  function showMore() {
    shown *= 4;
    redraw();
  }

  return (rows, otherwise) => {
    if (rows.length === 0) return hint(otherwise);
    const more = html("p", { class: "actions" }, button("Show more", showMore), `${count(shown)} of ${count(rows.length)} are shown.`);
    return [build(columns, rows.toSorted(compare).slice(0, shown), keyOf, heading), rows.length > shown && more];
  };
}
