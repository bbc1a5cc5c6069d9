// Draws lines through time. The plot stretches to any width, and its labels keep their size.

import { html, svg } from "./elements.js";
import { percent, time } from "./format.js";

const SIZE = 1000;
const SHORTEST_SPAN_SECONDS = 120;

/** A scale takes the values to be drawn, and gives its ticks from the bottom up and each value's height. */
export function shares(values) {
  // A quiet moment often costs more than it saves. A few such lie on the floor, and do not halve the scale.
  const least = values.filter((share) => share < 0).length > values.length / 10 ? -1 : 0;
  return { ticks: [least, (least + 1) / 2, 1], spell: percent, height: (share) => (share - least) / (1 - least) };
}

/** It is logarithmic, and reaches from at most 100 µs to at least 1 s. */
export function times(values) {
  const least = values.some((seconds) => seconds > 0 && seconds < 1e-4) ? -6 : -4;
  const most = values.some((seconds) => seconds > 1) ? 1 : 0;
  const ticks = [least, Math.round((least + most) / 2), most].map((power) => 10 ** power);
  return { ticks, spell: time, height: (seconds) => (Math.log10(seconds) - least) / (most - least) };
}

/**
 * Each series has a `name`, and a `pick` that gives a sample's value, or `null` for a gap.
 * `age` gives the seconds since a sample was taken, and the samples are oldest first.
 */
export function chart({ title, scale, samples, age, series }) {
  const lines = series.map(({ pick }) => samples.map((sample) => pick(sample) ?? null));
  const { ticks, spell, height } = scale(lines.flat().filter((value) => value !== null));
  const span = Math.max(SHORTEST_SPAN_SECONDS, samples.length > 0 ? 60 * Math.ceil(age(samples[0], 0) / 60) : 0);
  const x = (at) => Math.round(SIZE * (1 - age(samples[at], at) / span));
  const y = (value) => Math.round(SIZE * (1 - Math.min(Math.max(height(value), 0), 1)));
  const level = (value) => `${(100 * y(value)) / SIZE}%`;
  const style = (index) => (index === 0 ? "first" : "second");
  const path = (values, index) => {
    const step = (value, at) => (value === null ? "" : `${(values[at - 1] ?? null) === null ? "M" : "L"}${x(at)} ${y(value)}h0`);
    return svg("path", { class: `series ${style(index)}`, d: values.map(step).join("") });
  };
  const tick = (value) => [
    svg("line", { class: "grid", x2: "100%", y1: level(value), y2: level(value) }),
    svg("text", { x: -6, y: level(value), dy: 4, "text-anchor": "end" }, spell(value)),
  ];
  return html(
    "figure",
    { class: "chart" },
    html("figcaption", {}, html("span", {}, title), series.map(({ name }, index) => html("span", { class: `key ${style(index)}` }, name))),
    svg(
      "svg",
      { role: "img", "aria-label": `${title}, over the last ${span / 60} minutes` },
      ticks.map(tick),
      svg("text", { y: "100%", dy: 16 }, `${span / 60} min ago`),
      svg("text", { x: "100%", y: "100%", dy: 16, "text-anchor": "end" }, "now"),
      svg("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none" }, lines.map(path).reverse()),
    ),
  );
}

/** A chart of the history that the nodes keep. Its last period has only just begun, and is left out. */
export const historyChart = ({ history, period_seconds }, title, scale, series) =>
  chart({ title, scale, series, samples: history.slice(0, -1), age: (_, at) => (history.length - 2 - at) * period_seconds });
