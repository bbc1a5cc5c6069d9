// The second question: what does Rowhouse cost the writers and the database?

import { historyChart, times } from "./charts.js";
import { concerns, problems } from "./concerns.js";
import { card, figure, figures, verdict } from "./elements.js";
import { NONE, bytes, rate, time } from "./format.js";
import { ratio } from "./samples.js";

const COSTS = { writes: "writes are held up", load: "its load is more than it saves", lag: "the stream is late", wal: "WAL is piling up" };

const toneOf = (isTooHigh) => (isTooHigh ? "fault" : "plain");

function answer(state) {
  const costs = Object.entries(concerns(state)).flatMap(([name, isTooHigh]) => (isTooHigh ? [COSTS[name]] : []));
  const faults = problems(state).filter((it) => it.severity === "fault");
  if (costs.length > 0) return verdict("fault", `Yes, ${costs.join(", and ")}.`, "The remedy is at the top of the page.");
  if (faults.length > 0) {
    return verdict("warning", "It may be.", `These figures are fine, but see the ${faults.length === 1 ? "fault" : "faults"} at the top of the page.`);
  }
  return verdict("good", "No.", "Over the last minute, Rowhouse held up no write for long, and kept up with the database's changes.");
}

/** The large figure is the median, unless the times are too high, which the median may not show. */
function spread(name, quantiles, otherwise, isTooHigh) {
  if (!quantiles) return figure(name, NONE, otherwise);
  const [p50, p99] = [time(quantiles.p50), time(quantiles.p99)];
  return isTooHigh ? figure(name, p99, `p99; median ${p50}`, "fault") : figure(name, p50, `p99 ${p99}`);
}

export function hurting(state) {
  const [{ minute, wal_bytes }, { writes, load, lag, wal }] = [state, concerns(state)];
  const perSecond = (amount) => ratio(amount, minute.seconds) ?? 0;
  return card(
    "Is it hurting?",
    answer(state),
    figures(
      spread("added to a write", minute.write_wait, "no writes lately", writes),
      figure("its own load", `${time(perSecond(minute.own_seconds))}/s`, `${rate(perSecond(minute.own_statements))} statements/s`, toneOf(load)),
      spread("stream lag", minute.lag, "not measured", lag),
      figure("WAL held", wal_bytes === null ? NONE : bytes(wal_bytes), wal_bytes === null ? "not known" : "by the slot", toneOf(wal)),
    ),
    historyChart(state, "p99", times, [
      { name: "added to a write", pick: (sample) => sample.write_wait?.p99 },
      { name: "stream lag", pick: (sample) => sample.lag?.p99 },
    ]),
  );
}
