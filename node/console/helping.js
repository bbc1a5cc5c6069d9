// The first question: how much of the reads, and of the database's time, does Rowhouse save?

import { historyChart, shares } from "./charts.js";
import { card, code, figure, figures, hint, html, verdict } from "./elements.js";
import { count, counted, percent, rate, stretch, time } from "./format.js";
import { ratio, readCount, readsSavable, readsSaved, sum, timeSavable, timeSaved } from "./samples.js";

const QUESTION = "Is it helping?";
/** To save less of the database's time than this is hardly to help. */
const WORTHWHILE = 0.1;

const toneOf = (share) => (share < 0 ? "warning" : "plain");

function firstSteps(hasTables) {
  const step = (...text) => html("li", {}, text);
  return [
    verdict("plain", hasTables ? "No reads lately." : "No reads yet.", "There is nothing to measure until some come."),
    html(
      "ol",
      { class: "steps" },
      step("Point your application or ", code("psql"), " at any node's SQL port, which is 7401 by default, or use the Rust client."),
      step("Run the same ", code("SELECT"), " a few times. It is soon answered from memory, and shows here."),
      step("To try real traffic while the database still gives every answer, put ", code("compare = true"), " at the top of the config."),
    ),
  ];
}

/** A good hour must not hide that the reads are going to the database at this moment. */
function lapse({ minute, history }) {
  const latest = history.slice(-2);
  if (sum(latest.map((it) => it.misses.unready)) > sum(latest.map(readCount)) / 2) {
    return "Most reads go to the database, because a node or a table is not ready.";
  }
  return readsSavable(minute) === 0 && "No read in the last minute was answered from memory.";
}

function answer(state) {
  const { hour, is_comparing } = state;
  const over = `Over the last ${stretch(hour.seconds)},`;
  const spared = hour.saved_seconds + (is_comparing ? hour.would_save_seconds : 0);
  const share = is_comparing ? timeSavable(hour) : timeSaved(hour);
  const sums = `${over} hits ${is_comparing ? "would have " : ""}spared the database about ${time(spared)}, and Rowhouse's own statements took ${time(hour.own_seconds)}.`;
  if (hour.hits + hour.compared === 0) return verdict("warning", "Not yet.", `${over} no read was answered from memory.`);
  if (lapse(state)) return verdict("warning", "Not now.", `${lapse(state)} The shares are of the last ${stretch(hour.seconds)}.`);
  if (share < 0) return verdict("warning", is_comparing ? "It would cost more than it saves." : "No, it costs more than it saves.", sums);
  if (share < WORTHWHILE) return verdict("plain", is_comparing ? "It would, a little." : "A little.", sums);
  return verdict("good", is_comparing ? "It would." : "Yes.", sums);
}

const saved = (hour, minute) =>
  figures(
    figure("of reads saved", percent(readsSaved(hour)), `${count(hour.hits)} of ${count(readCount(hour))}`),
    figure("of database time saved", percent(timeSaved(hour)), "after its own load", toneOf(timeSaved(hour))),
    figure("reads a second", rate(ratio(readCount(minute), minute.seconds) ?? 0), "in the last minute"),
  );

const savable = (hour) =>
  figures(
    figure("of reads would be saved", percent(readsSavable(hour)), `${counted(hour.compared, "read")} compared`),
    figure("of time would be saved", percent(timeSavable(hour)), "in the database", toneOf(timeSavable(hour))),
    figure(
      hour.differences === 1 ? "difference" : "differences",
      count(hour.differences),
      "in the answers",
      hour.differences > 0 ? "fault" : "good",
    ),
  );

export function helping(state) {
  const { hour, minute, is_comparing } = state;
  if (readCount(hour) === 0) return card(QUESTION, firstSteps(state.status.tables.length > 0));
  const whenRead = (pick) => (sample) => (readCount(sample) > 0 ? pick(sample) : null);
  return card(
    QUESTION,
    answer(state),
    (!is_comparing || hour.hits > 0) && saved(hour, minute),
    (is_comparing || hour.compared > 0) && savable(hour),
    hour.differences > 0 && hint("Under Misses, each shape that differed says how."),
    historyChart(state, is_comparing ? "Would be saved" : "Saved", shares, [
      { name: "reads", pick: is_comparing ? readsSavable : readsSaved },
      { name: "database time", pick: whenRead(is_comparing ? timeSavable : timeSaved) },
    ]),
  );
}
