// The reasons for a miss, and a bar that shows how misses divide among them.

import { html, svg } from "./elements.js";
import { count, percent } from "./format.js";
import { missCount, sum } from "./samples.js";

export const REASONS = [
  { key: "cold", name: "Cold", meaning: "It had not been held yet.", lead: "are first reads, which load what the next will hit" },
  { key: "changed", name: "Changed", meaning: "A write or the clock dropped it.", lead: "follow a change that dropped what was held" },
  { key: "evicted", name: "Evicted", meaning: "It went for lack of memory, idleness or ttl.", lead: "are of what had been evicted" },
  { key: "uncacheable", name: "Cannot be cached", meaning: "It is always passed on.", lead: "are queries that cannot be cached" },
  { key: "unready", name: "Not ready", meaning: "The node had no lease, or was still learning the query or its tables.", lead: "came while a node or a table was not ready" },
];

export const mainReason = ({ misses }) => REASONS.toSorted((a, b) => misses[b.key] - misses[a.key])[0];

export const swatch = ({ key }) => html("span", { class: `swatch ${key}` });

/** The tally must have a miss. */
export function reasonBar(tally) {
  const shares = REASONS.map(({ key }) => tally.misses[key] / missCount(tally));
  const part = ({ key }, at) =>
    svg("rect", { class: key, x: `${100 * sum(shares.slice(0, at))}%`, width: `${100 * shares[at]}%`, height: "100%" });
  const entry = (reason, at) =>
    shares[at] > 0 &&
    html("li", { title: `${reason.meaning} Misses: ${count(tally.misses[reason.key])}.` }, swatch(reason), `${reason.name} ${percent(shares[at])}`);
  return html("div", {}, svg("svg", { class: "bar", "aria-hidden": "true" }, REASONS.map(part)), html("ul", { class: "legend" }, REASONS.map(entry)));
}

export const glossary = () =>
  html("ul", { class: "legend glossary" }, REASONS.map((it) => html("li", {}, swatch(it), html("strong", {}, `${it.name}. `), it.meaning)));
