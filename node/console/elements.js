// Builds elements. A string only ever becomes a text node, so it stays text.

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = value;
    else if (value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

/** An attribute that is `false` is left out, and so is a child that is `false`, `null` or empty. */
export const html = (tag, attributes, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const title = (text) => html("h1", {}, text);

export const hint = (...text) => html("p", { class: "hint" }, text);

export const code = (text) => html("code", {}, text);

/** The node's findings put a query between backticks. */
export const prose = (text) => text.split(/`([^`]+)`/).map((part, at) => (at % 2 === 1 ? code(part) : part));

export const link = (view, text) => html("a", { href: `#${view}` }, text);

export const button = (text, onclick, attributes = {}) => html("button", { type: "button", onclick, ...attributes }, text);

/** A tone is `good`, `warning`, `fault` or `plain`. */
export const toned = (tone, text) => html("span", { class: tone }, text);

export const card = (name, ...children) =>
  html("section", { class: "card", "aria-label": name, "data-key": name }, html("h2", {}, name), children);

/** The one-line answer to a card's question. */
export const verdict = (tone, answer, ...detail) =>
  html("p", { class: "verdict" }, html("strong", { class: tone }, answer), " ", detail);

export const figure = (name, value, detail, tone = "plain") =>
  html(
    "div",
    { class: "figure", role: "group", "aria-label": name },
    html("strong", { class: tone }, value),
    html("span", {}, name),
    detail && hint(detail),
  );

export const figures = (...each) => html("div", { class: "figures" }, each);
