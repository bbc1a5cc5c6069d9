// Each view makes the page's contents from the cluster's state. `act` runs an action and reports on it.

import { charts, latest } from "./charts.js";
import { bytes, card, count, hint, html, percent, table, time } from "./elements.js";
import { graph } from "./graph.js";

const title = (text) => html("h1", {}, text);
const verdict = (isGood, text) => html("span", { class: isGood ? "good" : "bad" }, text);
const tile = (name, figure) => html("div", { class: "card" }, hint(name), html("span", { class: "figure" }, figure));

export function overview({ status: { nodes, tables, feed } }) {
  const total = (name) => nodes.reduce((sum, node) => sum + node[name], 0);
  const row = (node) => [
    node.address,
    verdict(node.alive, node.alive ? (node.leaving ? "leaving" : "alive") : "not heard from"),
    node.address === feed ? "leads the catalog, and is the feed" : "",
    count(tables.filter((it) => it.leader === node.address).length),
    count(node.sets),
    bytes(node.bytes),
  ];
  return [
    title("Overview"),
    html(
      "div",
      { class: "row" },
      tile("Nodes alive", verdict(total("alive") === nodes.length, `${total("alive")} of ${nodes.length}`)),
      tile("Reads a second", latest() ? count(latest().rate) : "…"),
      tile("Tables cached", `${tables.filter((it) => !it.uncached).length} of ${tables.length}`),
      tile("Memory", bytes(total("bytes"))),
    ),
    html("div", { class: "row wide" }, charts()),
    card("Nodes", table(["Address", "State", "Role", "#Logs led", "#Sets", "#Memory"], nodes.map(row), "")),
  ];
}

export function tables({ status }, act) {
  const warmed = (done) => (done ? `Loaded ${count(done.rows)} of ${count(done.total)} rows of` : "Still loading");
  const button = (name, table, report) => {
    const click = () => act(name.toLowerCase(), { table }, (done) => `${report(done)} ${table}.`);
    return html("button", { "aria-label": `${name} ${table}`, click }, name);
  };
  const row = ({ name, leader, voters, uncached }) => [
    name,
    verdict(!uncached, uncached ? `no: ${uncached}` : "yes"),
    leader || verdict(false, "none"),
    voters.join(", "),
    html("div", { class: "actions" }, button("Warm", name, warmed), button("Invalidate", name, () => "Dropped every copy of")),
  ];
  const list = table(["Table", "Cached", "Leader", "Voters", "Actions"], status.tables.map(row), "No table has been used yet.");
  return [title("Tables"), card("In use", list)];
}

export function queries({ queries }) {
  const row = ({ shape, calls, hits, saved_micros, reason }) => [
    html("code", {}, shape),
    count(calls),
    percent(hits / calls),
    time(saved_micros),
    reason,
  ];
  const headings = ["Statement", "#Calls", "#Hits", "#Time saved", "Last passed on because"];
  return [title("Queries"), card("Run most", table(headings, queries.map(row), "No statement has been run yet."))];
}

export function groups({ groups }) {
  const hot = ({ column, value, hits }) => [`${column} = ${value}`, count(hits)];
  const one = (group) =>
    card(
      group.name,
      hint(`Values: ${count(group.values)}, of which filling: ${count(group.filling)}. Hits: ${count(group.hits)}.`),
      hint(`Entry points: ${group.entry_points.join(", ")}.`),
      group.problem ? html("p", { class: "bad" }, group.problem) : "",
      html(
        "div",
        { class: "split" },
        html("div", {}, graph(group), hint("A heavy frame has a fill column. A dashed one is a cycle, loaded as one zone.")),
        html("div", {}, table(["Hottest values", "#Hits"], group.hottest.map(hot), "No value has been named yet.")),
      ),
    );
  const none = card("None yet", hint("Run rowhouse advise for proposals, and apply them under Config."));
  return [title("Cache groups"), ...(groups.length > 0 ? groups.map(one) : [none])];
}

/** It is made once, so that nothing disturbs what is being typed. */
export function config({ toml }, call) {
  const text = html("textarea", { id: "toml", rows: 22, spellcheck: "false" }, toml);
  const outcome = html("pre", { id: "outcome", role: "status" });
  const send = (dry_run) => async () => {
    try {
      const { changes, warnings } = await call("config", { toml: text.value, dry_run });
      const end = changes.length === 0 ? "Nothing to change." : dry_run ? "Nothing has been changed yet." : "Applied.";
      outcome.replaceChildren([...warnings.map((it) => `Warning: ${it}`), ...changes, end].join("\n"));
    } catch (error) {
      outcome.replaceChildren(verdict(false, error.message));
    }
  };
  const buttons = [html("button", { click: send(true) }, "Check"), html("button", { click: send(false) }, "Apply")];
  const label = html("label", { for: "toml", class: "hint" }, "Applying it replaces the whole config of the cluster.");
  return [title("Config"), card("TOML", label, text, html("div", { class: "actions" }, buttons), outcome)];
}
