// Builds elements and spells numbers. A string only ever becomes a text node, so it stays text.

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat());
  return element;
}

export const html = (tag, attributes, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const hint = (text) => html("p", { class: "hint" }, text);

export const card = (title, ...children) =>
  html("section", { class: "card" }, html("h2", {}, title), ...children);

/** A heading that starts with `#` is over numbers. */
export function table(headings, rows, otherwise) {
  if (rows.length === 0) return hint(otherwise);
  const style = (column) => ({ class: headings[column].startsWith("#") ? "number" : "" });
  const heading = (text, column) => html("th", { scope: "col", ...style(column) }, text.replace("#", ""));
  const row = (cells) => html("tr", {}, cells.map((cell, column) => html("td", style(column), cell)));
  return html("table", {}, html("thead", {}, html("tr", {}, headings.map(heading))), html("tbody", {}, rows.map(row)));
}

export const count = (number) => Math.round(number).toLocaleString("en");

export const percent = (share) => `${Number((100 * share).toFixed(1))}%`;

function scaled(number, step, units) {
  const power = Math.min(Math.floor(Math.log(Math.max(number, 1)) / Math.log(step) + 1e-9), units.length - 1);
  return `${Number((number / step ** power).toPrecision(3))} ${units[power]}`;
}

export const bytes = (number) => scaled(number, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);

export const time = (micros) => scaled(micros, 1000, ["µs", "ms", "s"]);
