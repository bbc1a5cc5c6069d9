// The editor of the cluster's config.

import { call } from "./api.js";
import { button, card, hint, html, title, toned } from "./elements.js";
import { redraw } from "./patch.js";
import { advice } from "./sources.js";

/** The config as it was when the editor last read or applied it, and the text as it has been edited. */
let [applied, draft] = [null, null];
let addition = "";
let outcome = { tone: "plain", lines: [] };

const isEmpty = (toml) => toml.replace(/#.*/g, "").trim() === "";

function report(tone, lines, needsConsent = false) {
  outcome = { tone, lines, needsConsent };
  redraw();
}

/** Edits that have not been applied are kept. */
export async function openConfig() {
  try {
    const { toml } = await call("config");
    const isEdited = draft !== applied;
    const lines = isEdited && toml !== applied ? ["The cluster's config has changed since you began these edits."] : [];
    [applied, draft] = [toml, isEdited ? draft : toml];
    if (addition && !draft.includes(addition)) {
      draft = `${draft.trimEnd()}\n\n${addition}\n`.trimStart();
      lines.push("The group is at the end of the text. Nothing changes until you apply it.");
    }
    addition = "";
    report("warning", lines);
  } catch (error) {
    report("fault", [error.message]);
  }
}

export function addToConfig(toml) {
  addition = toml.trim();
  location.hash = "config";
}

function discard() {
  draft = applied;
  openConfig();
}

async function send(dry_run, isAskingFirst = false) {
  const toml = draft;
  try {
    const { changes, warnings } = await call("config", { toml, dry_run });
    if (!dry_run) {
      applied = toml;
      advice.expire();
    }
    const needsConsent = isAskingFirst && changes.length > 0 && toml === draft;
    const pending = needsConsent ? "The text is empty, so this wipes the whole config. Nothing has been changed yet." : "Nothing has been changed yet.";
    const end = changes.length === 0 ? "Nothing to change." : dry_run ? pending : "Applied.";
    report(needsConsent ? "warning" : "plain", [...warnings.map((it) => `Warning: ${it}`), ...changes, end], needsConsent);
  } catch (error) {
    report("fault", [error.message]);
  }
}

function edit(event) {
  draft = event.target.value;
  if (outcome.needsConsent) report("plain", []);
}

export function configView() {
  const status = html("pre", { id: "outcome", role: "status" }, toned(outcome.tone, outcome.lines.join("\n")));
  if (draft === null) return [title("Config"), card("TOML", outcome.lines.length > 0 ? status : hint("Asking the cluster…"))];
  const apply = () => (isEmpty(draft) ? send(true, true) : send(false));
  return [
    title("Config"),
    card(
      "TOML",
      html("label", { for: "toml", class: "hint" }, "Applying it replaces the whole config of the cluster."),
      html("textarea", { id: "toml", rows: 20, spellcheck: "false", oninput: edit }, draft),
      html("div", { class: "actions" }, button("Check", () => send(true)), button("Apply", apply), button("Discard edits", discard)),
      status,
      outcome.needsConsent && button("Wipe the config", () => send(false)),
    ),
  ];
}
