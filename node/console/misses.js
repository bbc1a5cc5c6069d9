// The third question: which reads were missed, and why?

import { card, code, hint, html, link, title, toned, verdict } from "./elements.js";
import { explainer } from "./explain.js";
import { NONE, count, counted, percent, sentence, stretch, time } from "./format.js";
import { redraw } from "./patch.js";
import { REASONS, glossary, mainReason, reasonBar, swatch } from "./reasons.js";
import { missCount, readCount, readsSaved } from "./samples.js";
import { reads } from "./sources.js";
import { sortableTable } from "./tables.js";

const QUESTION = "Why was this missed?";
const SHAPE_LENGTH = 200;
const WRITERS_SHOWN = 3;
const COSTLIEST_SHOWN = 3;

let search = "";

const number = (name, value, spell = count) => ({
  name,
  isNumber: true,
  value: (row) => value(row) ?? 0,
  cell: (row) => (value(row) ? spell(value(row)) : toned("nothing", NONE)),
});

function writers({ dropped_by }) {
  const each = dropped_by.map(({ table, misses }) => html("div", {}, `${table} `, toned("hint", `(${count(misses)})`)));
  const rest = each.splice(WRITERS_SHOWN);
  return [each, rest.length > 0 && html("details", {}, html("summary", {}, `${rest.length} more`), rest)];
}

const TALLY = [
  number("Reads", readCount),
  number("Hits", (row) => row.hits),
  { ...number("Hit share", readsSaved), cell: (row) => percent(readsSaved(row)) },
  ...REASONS.map(({ key, name }) => number(name, (row) => row.misses[key])),
  number("Time saved", (row) => row.saved_seconds, time),
  number("Time missed", (row) => row.missed_seconds, time),
  { name: "Dropped by writes to", cell: writers, value: (row) => row.dropped_by[0]?.table ?? "" },
];

const comparisons = ({ compared, differences }) =>
  compared > 0 &&
  hint(`${counted(compared, "would-be hit")} compared, with `, toned(differences > 0 ? "fault" : "good", counted(differences, "difference")), ".");

function statement({ shape }) {
  if (shape.length <= SHAPE_LENGTH) return code(shape);
  return html("details", { class: "long" }, html("summary", {}, code(shape.slice(0, SHAPE_LENGTH))), code(shape.slice(SHAPE_LENGTH)));
}

const describeShape = (row) => [
  statement(row),
  row.reason && hint(`Last passed on because ${row.reason}`),
  comparisons(row),
  row.difference && html("p", { class: "fault" }, `Last difference: ${row.difference}`),
];

const tableList = sortableTable(
  [{ name: "Table", cell: (row) => [row.name, comparisons(row)], value: (row) => row.name }, ...TALLY],
  (row) => row.name,
  "Time missed",
);

const shapeList = sortableTable(
  [{ name: "Shape", cell: describeShape, value: (row) => row.shape }, ...TALLY],
  (row) => row.shape,
  "Time missed",
);

/** Every word of the search must be somewhere in the row. */
function matches({ name, shape, reason, tables = [], dropped_by, differences }) {
  const words = [name, shape, reason, ...tables, ...dropped_by.map((it) => it.table), differences > 0 ? "differences" : ""];
  const text = words.join(" ").toLowerCase();
  return search.toLowerCase().split(/\s+/).every((word) => text.includes(word));
}

function searchBox() {
  const oninput = (event) => {
    search = event.target.value;
    redraw();
  };
  const placeholder = "Search tables, shapes and reasons";
  return html("input", { id: "search", type: "search", "aria-label": placeholder, placeholder, value: search, oninput });
}

export function missesView() {
  const otherwise = (all) => (all.length > 0 ? "Nothing matches the search." : "Nothing has been read yet. Send a query to any node, and it shows here.");
  return [
    title(QUESTION),
    explainer(),
    searchBox(),
    reads.show(({ tables, shapes }) => [
      card("Tables", hint("The counts are since the nodes started. A join counts for each of its tables."), tableList(tables.filter(matches), otherwise(tables))),
      card("Shapes", hint("A shape is a query with its values taken out."), shapeList(shapes.filter(matches), otherwise(shapes))),
    ]),
    card("Reasons for a miss", glossary()),
  ];
}

function costliest({ shapes }) {
  const why = (row) => {
    const reason = mainReason(row);
    if (reason.key === "changed" && row.dropped_by.length > 0) return `Writes to ${row.dropped_by[0].table} drop it.`;
    return reason.key === "uncacheable" && row.reason ? sentence(row.reason) : reason.meaning;
  };
  const entry = (row) =>
    html(
      "li",
      { "data-key": row.shape },
      html("div", {}, html("code", { class: "one-line", title: row.shape }, row.shape), hint(swatch(mainReason(row)), why(row))),
      html("span", { class: "amount" }, time(row.missed_seconds), hint(counted(missCount(row), "miss", "misses"))),
    );
  const missed = shapes.filter((row) => missCount(row) > 0).sort((a, b) => b.missed_seconds - a.missed_seconds);
  return missed.length > 0 && [html("h3", {}, "Costliest since the nodes started"), html("ol", { class: "ranking" }, missed.slice(0, COSTLIEST_SHOWN).map(entry))];
}

/** The short answer, for the overview. */
export function missesSummary({ hour }) {
  const more = html("p", { class: "more" }, link("misses", "See every table and shape, or paste a query"));
  if (missCount(hour) === 0) {
    return card(QUESTION, verdict("plain", "Nothing was missed.", "A read that goes to the database shows here, with its reason."), more);
  }
  const reason = mainReason(hour);
  const share = percent(hour.misses[reason.key] / missCount(hour));
  const detail = `Of ${counted(missCount(hour), "miss", "misses")} in the last ${stretch(hour.seconds)}, ${share} ${reason.lead}.`;
  return card(QUESTION, verdict("plain", `Most often: ${reason.name.toLowerCase()}.`, detail), reasonBar(hour), reads.show(costliest), more);
}
