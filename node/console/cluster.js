// The nodes, and the tables in use with what can be done to each.

import { call } from "./api.js";
import { button, card, figure, figures, html, title, toned } from "./elements.js";
import { bytes, count } from "./format.js";
import { latencyChart } from "./latency.js";
import { sum } from "./samples.js";
import { table } from "./tables.js";

const NOTICE_MS = 8000;

let noticeTimer = 0;

function action(name, table, report) {
  async function act() {
    const notice = document.getElementById("notice");
    notice.textContent = await call(name.toLowerCase(), { table }).then((done) => `${report(done)} ${table}.`, (error) => error.message);
    clearTimeout(noticeTimer);
    noticeTimer = setTimeout(() => notice.replaceChildren(), NOTICE_MS);
  }
  return button(name, act, { "aria-label": `${name} ${table}` });
}

const warmed = (done) => (done ? `Loaded ${count(done.rows)} of ${count(done.total)} rows of` : "Still loading");

const TABLE_COLUMNS = [
  { name: "Table", cell: (it) => it.name },
  { name: "Cached", cell: (it) => (it.uncached ? toned("warning", `no: ${it.uncached}`) : toned("good", "yes")) },
  { name: "Leader", cell: (it) => it.leader || toned("fault", "none") },
  { name: "Voters", cell: (it) => it.voters.join(", ") },
  {
    name: "Actions",
    cell: ({ name }) => html("div", { class: "actions" }, action("Warm", name, warmed), action("Invalidate", name, () => "Dropped every copy of")),
  },
];

const nodeColumns = ({ tables, feed }) => [
  { name: "Address", cell: (it) => it.address },
  { name: "State", cell: (it) => (it.alive ? toned("good", it.leaving ? "leaving" : "alive") : toned("fault", "not heard from")) },
  { name: "Role", cell: (it) => it.address === feed && "leads the catalog, and is the feed" },
  { name: "Logs led", isNumber: true, cell: (node) => count(tables.filter((it) => it.leader === node.address).length) },
  { name: "Sets", isNumber: true, cell: (it) => count(it.sets) },
  { name: "Memory", isNumber: true, cell: (it) => bytes(it.bytes) },
];

export function clusterView({ status }) {
  const { nodes, tables } = status;
  const alive = nodes.filter((it) => it.alive).length;
  const totals = figures(
    figure("nodes alive", `${alive} of ${nodes.length}`, "", alive === nodes.length ? "good" : "fault"),
    figure("tables cached", `${tables.filter((it) => !it.uncached).length} of ${tables.length}`),
    figure("of sets in memory", bytes(sum(nodes.map((it) => it.bytes)))),
  );
  return [
    title("Cluster"),
    card("Nodes", html("div", { class: "halves" }, totals, latencyChart()), table(nodeColumns(status), nodes, (it) => it.address, "")),
    card("Tables in use", table(TABLE_COLUMNS, tables, (it) => it.name, "No table has been used yet. A table is adopted when it is first read.")),
  ];
}
