// The fourth question: what `doctor` finds and `advise` proposes, as one ranked list.

import { addToConfig } from "./config.js";
import { button, card, hint, html, link, prose, title, verdict } from "./elements.js";
import { counted, sentence, time } from "./format.js";
import { redraw } from "./patch.js";
import { advice } from "./sources.js";

const QUESTION = "What should I change?";
const SUMMARY_LENGTH = 3;
const LABELS = { fault: "Fault", warning: "Warning", note: "Tip", group: "Group" };

const isRemark = (it) => it.severity === "note" && it.saves_seconds === 0;

/** Faults come first, and then whatever would save most. */
function changes({ findings, groups }) {
  const proposal = (group) => ({ ...group, severity: "group", problem: `Add the cache group ${group.name}`, remedy: `It is proposed from ${group.basis}` });
  // For `doctor`, the node tells of each proposed group in a finding too.
  const isRepeated = ({ problem }) => groups.some(({ name }) => problem.startsWith(`a cache group ${name} would`));
  const all = [...findings.filter((it) => !isRemark(it) && !isRepeated(it)), ...groups.map(proposal)];
  return all.sort((a, b) => (b.severity === "fault") - (a.severity === "fault") || b.saves_seconds - a.saves_seconds);
}

const entry = ({ severity, problem, remedy, saves_seconds }, ...more) =>
  html(
    "li",
    { class: severity, "data-key": problem },
    html("span", { class: "badge" }, LABELS[severity]),
    html("div", {}, html("p", { class: "problem" }, prose(sentence(problem))), hint(sentence(remedy)), more),
    saves_seconds > 0 && html("span", { class: "amount" }, hint("saves up to "), time(saves_seconds)),
  );

function answer(list) {
  const faults = list.filter((it) => it.severity === "fault").length;
  if (faults > 0) return verdict("fault", `Mend ${counted(faults, "fault")} first.`, "The rest are ranked by the database time that they would save.");
  if (list.length === 0) return verdict("good", "Nothing.", "No check has found a problem, and no cache group would add hits to the reads so far.");
  return verdict("plain", `${counted(list.length, "thing")}.`, "The ranking is by the database time that a change would have saved since the nodes started.");
}

const ranking = (entries) => entries.length > 0 && html("ol", { class: "ranking changes" }, entries);

/** The short answer, for the overview. */
export function adviceSummary() {
  const top = (list) => [answer(list), ranking(list.slice(0, SUMMARY_LENGTH).map((it) => entry(it)))];
  return card(QUESTION, advice.show((report) => top(changes(report))), html("p", { class: "more" }, link("advice", "See all the advice")));
}

function lookAgain() {
  advice.refresh();
  redraw();
}

export function adviceView() {
  const proposal = ({ name, toml }) => [
    html("pre", {}, toml.trim()),
    button("Add to the config…", () => addToConfig(toml), { "aria-label": `Add ${name} to the config` }),
  ];
  const remark = ({ problem, remedy }) => html("li", {}, html("div", {}, sentence(problem), hint(sentence(remedy))));
  const cards = (report) => {
    const [list, remarks] = [changes(report), report.findings.filter(isRemark)];
    return [
      card("Changes", answer(list), ranking(list.map((it) => entry(it, it.toml && proposal(it))))),
      remarks.length > 0 && card("Good to know", html("ul", { class: "ranking" }, remarks.map(remark))),
    ];
  };
  const when = advice.isAsking ? "Looking…" : advice.value && `Last looked at ${advice.answeredAt.toLocaleTimeString()}.`;
  return [title(QUESTION), html("p", { class: "actions" }, button("Look again", lookAgain), when), advice.show(cards)];
}
