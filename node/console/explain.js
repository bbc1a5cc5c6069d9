// The box in which a query is pasted, to see how it would be answered.

import { call } from "./api.js";
import { button, card, html, toned, verdict } from "./elements.js";
import { sentence } from "./format.js";
import { redraw } from "./patch.js";

const ANSWERS = {
  sets: ["good", "It is answered from cached rows."],
  group: ["good", "It is answered from a cache group."],
  mixed: ["good", "It is answered from cached rows, once the rest are loaded."],
  result: ["good", "Its result is kept and reused."],
  origin: ["warning", "It is passed on to the database."],
};

let sql = "";
/** The latest question, which gains a `reply` or an `error`. */
let asked = null;

async function explain() {
  const question = (asked = {});
  redraw();
  try {
    if (sql.trim() === "") throw new Error("Paste a query first.");
    question.reply = await call("explain", { sql });
  } catch (error) {
    question.error = error;
  }
  redraw();
}

function outcome({ reply, error }) {
  if (error) return toned("fault", sentence(error.message));
  if (!reply) return toned("hint", "Asking the node…");
  const [tone, answer] = ANSWERS[reply.answered_from] ?? ["plain", `It is answered from ${reply.answered_from}.`];
  const [reason, ...footprint] = reply.reason.split("\n");
  return [verdict(tone, answer, reason && sentence(reason).replace(/:\.$/, ":")), footprint.length > 0 && html("pre", {}, footprint.join("\n"))];
}

export function explainer() {
  const oninput = (event) => void (sql = event.target.value);
  const onkeydown = (event) => void (event.key === "Enter" && (event.ctrlKey || event.metaKey) && explain());
  return card(
    "Explain a query",
    html("label", { for: "sql", class: "hint" }, "Paste a query with its values. It is not run, and is judged under the role and search path of the node's own login."),
    html(
      "div",
      { class: "ask" },
      html("textarea", { id: "sql", rows: 2, spellcheck: "false", placeholder: "select * from track where track_id = 1", oninput, onkeydown }, sql),
      button("Explain", explain),
    ),
    html("div", { id: "explanation", role: "status" }, asked && outcome(asked)),
  );
}
