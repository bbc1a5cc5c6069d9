// The banners above every view: each thing that is wrong, with its remedy.

import { problems } from "./concerns.js";
import { html, prose } from "./elements.js";
import { counted, sentence } from "./format.js";

/** Any more are folded away, so that they do not push the view off the screen. */
const SHOWN = 3;
const LABELS = { fault: "Fault", warning: "Warning", mode: "Comparing" };

const COMPARING = {
  severity: "mode",
  problem: "Every query is passed on, and compared with what Rowhouse would have answered",
  remedy: "To end this, take `compare` out of the config",
};

const banner = ({ severity, problem, remedy }) =>
  html(
    "div",
    { class: `banner ${severity}` },
    html("span", { class: "badge" }, LABELS[severity]),
    html("p", {}, html("strong", {}, prose(sentence(problem))), " ", remedy && prose(sentence(remedy))),
  );

function folded(findings) {
  const gist = html("span", { class: "gist" }, `: ${findings.map((it) => it.problem).join("; ")}`);
  return html("details", {}, html("summary", {}, html("strong", {}, counted(findings.length, "more problem")), gist), findings.map(banner));
}

function failure({ error, value, answeredAt }) {
  const asItWas = value ? ` What is shown is as it was at ${answeredAt.toLocaleTimeString()}.` : "";
  const remedy = error.status || error.isRefusal ? "" : "Check that it is running, or open the console of another node.";
  return { severity: "fault", problem: error.message, remedy: `${remedy}${asItWas}`.trim() };
}

export function banners(source) {
  if (source.error) return [banner(failure(source))];
  if (!source.value) return [];
  const all = problems(source.value);
  // One cause can make a fault for each table. These must not hide the first warning, such as that of slow writes.
  const firstWarning = all.find((it) => it.severity === "warning");
  const shown = all.filter((it, at) => at < SHOWN || it === firstWarning);
  const rest = all.filter((it) => !shown.includes(it));
  return [...shown.map(banner), rest.length > 0 && folded(rest), source.value.is_comparing && banner(COMPARING)].filter(Boolean);
}
