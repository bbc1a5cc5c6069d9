// Draws a cache group: its tables from the top down, with an arrow for each constraint.

import { svg } from "./elements.js";
import { count } from "./format.js";

const [BOX_WIDTH, BOX_HEIGHT, STEP_X, STEP_Y, MARGIN] = [150, 46, 290, 104, 16];
const NAME_LENGTH = 18;

const short = (name) => (name.length > NAME_LENGTH ? `${name.slice(0, NAME_LENGTH - 1)}…` : name);

/** Each table with the middle of its box. A zone is one level below the lowest that leads to it. */
function layOut({ tables, constraints }) {
  const [placed, widths] = [new Map(), []];
  for (const table of tables) {
    const zoneOf = (name) => tables.find((other) => other.name === name).zone;
    const inward = constraints.filter((it) => zoneOf(it.to_table) === table.zone && zoneOf(it.from_table) !== table.zone);
    const level = Math.max(-1, ...inward.map((it) => placed.get(it.from_table).level)) + 1;
    widths[level] = (widths[level] ?? 0) + 1;
    const [x, y] = [MARGIN + BOX_WIDTH / 2 + STEP_X * (widths[level] - 1), MARGIN + BOX_HEIGHT / 2 + STEP_Y * level];
    placed.set(table.name, { ...table, level, x, y });
  }
  return placed;
}

function edge(from, to, text) {
  const label = (x, y, anchor) => svg("text", { class: "label", x, y, "text-anchor": anchor }, text);
  const arrow = (d) => svg("path", { class: "edge", d });
  if (from === to) {
    const [x, y] = [from.x + BOX_WIDTH / 2, from.y];
    return [arrow(`M${x} ${y - 10}c36 -8 36 28 0 20`), label(x + 34, y + 4, "start")];
  }
  if (from.level === to.level) {
    const way = Math.sign(to.x - from.x);
    const [start, end, y] = [from.x + (way * BOX_WIDTH) / 2, to.x - (way * BOX_WIDTH) / 2, from.y - way * 6];
    return [arrow(`M${start} ${y}H${end}`), label((start + end) / 2, y + 4 - way * 11, "middle")];
  }
  const [top, bottom] = [from.y + BOX_HEIGHT / 2, to.y - BOX_HEIGHT / 2];
  // One that passes a level swings out, to keep clear of that level's boxes.
  const [middle, swing] = [(top + bottom) / 2, to.level - from.level > 1 ? BOX_WIDTH : 0];
  return [
    arrow(`M${from.x} ${top}C${from.x + swing} ${middle} ${to.x + swing} ${middle} ${to.x} ${bottom}`),
    label((from.x + to.x) / 2 + 0.75 * swing + 8, middle + 8, "start"),
  ];
}

function box({ name, rows, x, y }, isEntry) {
  const frame = { x: x - BOX_WIDTH / 2, y: y - BOX_HEIGHT / 2, width: BOX_WIDTH, height: BOX_HEIGHT, rx: 6 };
  return svg(
    "g",
    {},
    svg("title", {}, name),
    svg("rect", { class: isEntry ? "box entry" : "box", ...frame }),
    svg("text", { class: "name", x, y: y - 3, "text-anchor": "middle" }, short(name)),
    svg("text", { x, y: y + 13, "text-anchor": "middle" }, `${count(rows)} rows`),
  );
}

function outline(zone) {
  const [first, last] = [zone[0], zone.at(-1)];
  const frame = { x: first.x - BOX_WIDTH / 2 - 9, y: first.y - BOX_HEIGHT / 2 - 9, height: BOX_HEIGHT + 18, rx: 10 };
  return svg("rect", { class: "zone", width: last.x - first.x + BOX_WIDTH + 18, ...frame });
}

export function graph(group) {
  const placed = layOut(group);
  const tables = [...placed.values()];
  const zones = [...new Set(tables.map((it) => it.zone))].map((zone) => tables.filter((it) => it.zone === zone));
  const width = Math.max(720, ...tables.map((it) => it.x + STEP_X / 2 + MARGIN));
  const height = Math.max(...tables.map((it) => it.y)) + BOX_HEIGHT / 2 + MARGIN;
  const spelled = group.constraints.map((it) => `${it.from_table}.${it.from_column} to ${it.to_table}.${it.to_column}`);
  const tip = { id: "arrow", viewBox: "0 0 8 8", refX: 8, refY: 4, markerWidth: 8, markerHeight: 8, orient: "auto" };
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `Constraints: ${spelled.join("; ")}` },
    svg("marker", tip, svg("path", { class: "arrow", d: "M0 0L8 4L0 8z" })),
    zones.filter((zone) => zone.length > 1).map(outline),
    group.constraints.flatMap((it) =>
      edge(placed.get(it.from_table), placed.get(it.to_table), `${short(it.from_column)} → ${short(it.to_column)}`),
    ),
    tables.map((it) => box(it, group.fill.some((column) => column.startsWith(`${it.name}.`)))),
  );
}
