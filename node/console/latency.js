// The time that reads take, worked out from the nodes' running counts while the page is open.

import { chart, times } from "./charts.js";
import { time } from "./format.js";
import { sum } from "./samples.js";

const SPAN_MS = 120_000;

const samples = [];
let last = {};

/** Takes in each node's counts. Only a node that gave them last time too, in the same run, counts. */
export function record(pulses) {
  if (pulses === last) return;
  const at = performance.now();
  const isSameRun = ([node, now]) => now.lag.length > 0 && now.lag.at(-1) >= last[node]?.lag.at(-1);
  const pairs = Object.entries(pulses).filter(isSameRun).map(([node, now]) => [now, last[node]]);
  // Bucket n holds what took up to 2 ** n microseconds.
  const median = (name) => {
    const grown = (_, bucket) => sum(pairs.map(([now, then]) => Math.max(now[name][bucket] - then[name][bucket], 0)));
    const counts = pairs[0][0][name].map(grown);
    return counts.at(-1) > 0 ? 1e-6 * 2 ** counts.findIndex((sofar) => sofar >= counts.at(-1) / 2) : null;
  };
  if (pairs.length > 0) samples.push({ at, memory: median("hit"), origin: median("origin") });
  while (samples[0]?.at < at - SPAN_MS) samples.shift();
  last = pulses;
}

export function latencyChart() {
  const series = (source) => {
    const latest = samples.findLast((sample) => sample[source] !== null);
    return { name: latest ? `${source}: ${time(latest[source])}` : source, pick: (sample) => sample[source] };
  };
  const age = (sample) => (samples.at(-1).at - sample.at) / 1000;
  return chart({ title: "Median time of a read", scale: times, samples, age, series: ["memory", "origin"].map(series) });
}
