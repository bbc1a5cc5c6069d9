// The live charts: samples made from the nodes' running counts, and lines through them.

import { card, html, percent, svg, time } from "./elements.js";

const SPAN_MS = 120_000;
const [WIDTH, HEIGHT, LEFT, MARGIN] = [360, 150, 48, 18];

const samples = [];
let last = null;

/** Takes in each node's counts. Only a node that gave them last time too, in the same run, counts. */
export function record(pulses) {
  const at = performance.now();
  const isSameRun = ([node, now]) => now.lag.length > 0 && now.lag.at(-1) >= last?.pulses[node]?.lag.at(-1);
  const pairs = Object.entries(pulses).filter(isSameRun).map(([node, now]) => [now, last.pulses[node]]);
  const grown = (pick) => pairs.reduce((sum, [now, then]) => sum + Math.max(pick(now) - pick(then), 0), 0);
  // Bucket n holds what took up to 2 ** n microseconds.
  const quantile = (name, share) => {
    const counts = pairs[0][0][name].map((_, bucket) => grown((pulse) => pulse[name][bucket]));
    return counts.at(-1) > 0 ? 2 ** counts.findIndex((sofar) => sofar >= share * counts.at(-1)) : null;
  };
  if (pairs.length > 0) {
    const [hits, misses] = [grown((pulse) => pulse.hits), grown((pulse) => pulse.misses)];
    samples.push({
      at,
      rate: (1000 * (hits + misses)) / (at - last.at),
      ratio: hits + misses > 0 ? hits / (hits + misses) : null,
      hit: quantile("hit", 0.5),
      origin: quantile("origin", 0.5),
      lag: quantile("lag", 0.5),
      worstLag: quantile("lag", 0.99),
    });
  }
  while (samples[0]?.at < at - SPAN_MS) samples.shift();
  last = { at, pulses };
}

export const latest = () => samples.at(-1);

const SHARES = { ticks: [0, 0.5, 1], height: (share) => share, spell: percent };
const TIMES = { ticks: [1, 1e2, 1e4, 1e6], height: (micros) => Math.min(Math.log10(micros) / 6, 1), spell: time };

function chart(title, scale, series) {
  const x = (at) => WIDTH - 2 - ((WIDTH - 2 - LEFT) * (last.at - at)) / SPAN_MS;
  const y = (value) => HEIGHT - MARGIN - (HEIGHT - MARGIN - 8) * scale.height(value);
  const tick = (value) => [
    svg("line", { class: "grid", x1: LEFT, x2: WIDTH, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, scale.spell(value)),
  ];
  const style = (index) => (index === 0 ? "first" : "second");
  const line = ([key], index) => {
    const step = (sample, at) =>
      sample[key] === null ? "" : `${(samples[at - 1]?.[key] ?? null) === null ? "M" : "L"}${x(sample.at)} ${y(sample[key])}h0`;
    return svg("path", { class: `series ${style(index)}`, d: samples.map(step).join("") });
  };
  const legend = ([key, name], index) => {
    const value = latest()?.[key] ?? null;
    return html("span", { class: style(index) }, `${name}: ${value === null ? "none" : scale.spell(value)}`);
  };
  return card(
    title,
    html("p", { class: "legend" }, series.map(legend)),
    svg(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${title}, over the last two minutes` },
      scale.ticks.flatMap(tick),
      svg("text", { x: LEFT, y: HEIGHT - 2 }, "2 min ago"),
      svg("text", { x: WIDTH, y: HEIGHT - 2, "text-anchor": "end" }, "now"),
      series.map(line),
    ),
  );
}

export const charts = () => [
  chart("Hit ratio", SHARES, [["ratio", "at the nodes"]]),
  chart("Median latency", TIMES, [["hit", "memory"], ["origin", "origin"]]),
  chart("Invalidation lag", TIMES, [["lag", "median"], ["worstLag", "p99"]]),
];
