// The first view: the short answer to each of the four questions.

import { adviceSummary } from "./advice.js";
import { html } from "./elements.js";
import { helping } from "./helping.js";
import { hurting } from "./hurting.js";
import { missesSummary } from "./misses.js";

export const overview = (state) => [
  html("h1", { class: "unseen" }, "Overview"),
  html("div", { class: "questions" }, helping(state), hurting(state), missesSummary(state), adviceSummary()),
];
