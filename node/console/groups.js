// The cache groups, each with its graph and its most used values.

import { card, hint, html, link, title } from "./elements.js";
import { count } from "./format.js";
import { graph } from "./graph.js";
import { table } from "./tables.js";

const spell = ({ column, value }) => `${column} = ${value}`;

const HOTTEST = [
  { name: "Hottest values", cell: spell },
  { name: "Hits", isNumber: true, cell: (it) => count(it.hits) },
];

const describe = (group) =>
  card(
    group.name,
    hint(`Values: ${count(group.values)}, of which filling: ${count(group.filling)}. Hits: ${count(group.hits)}.`),
    hint(`Entry points: ${group.entry_points.join(", ")}.`),
    group.problem && html("p", { class: "fault" }, group.problem),
    html(
      "div",
      { class: "split" },
      html("div", {}, html("div", { class: "scroller graph" }, graph(group)), hint("A heavy frame has a fill column. A dashed one is a cycle, loaded as one zone.")),
      html("div", { class: "compact" }, table(HOTTEST, group.hottest, spell, "No value has been named yet.")),
    ),
  );

export function groupsView({ groups }) {
  const none = card("None yet", hint("A cache group keeps related rows of several tables together. ", link("advice", "Advice"), " proposes any that would add hits."));
  return [title("Cache groups"), groups.length > 0 ? groups.map(describe) : none];
}
