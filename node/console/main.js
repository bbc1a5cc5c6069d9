// Keeps the reports fresh, and shows the view that the address names.

import { adviceView } from "./advice.js";
import { token } from "./api.js";
import { banners } from "./banners.js";
import { clusterView } from "./cluster.js";
import { problems } from "./concerns.js";
import { configView, openConfig } from "./config.js";
import { groupsView } from "./groups.js";
import { record } from "./latency.js";
import { askForToken, isAskingForToken, needsToken } from "./login.js";
import { missesView } from "./misses.js";
import { overview } from "./overview.js";
import { patch } from "./patch.js";
import { advice, reads, state } from "./sources.js";

const TICK_MS = 200;

/** Each view, with the reports that it needs besides the state, and what is done when it is opened. */
const VIEWS = {
  overview: { build: overview, needs: [reads, advice] },
  misses: { build: missesView, needs: [reads] },
  advice: { build: adviceView, needs: [advice], open: () => advice.expire() },
  cluster: { build: clusterView },
  groups: { build: groupsView },
  config: { build: configView, open: openConfig },
};

const element = (id) => document.getElementById(id);
const current = () => (Object.hasOwn(VIEWS, location.hash.slice(1)) ? location.hash.slice(1) : "overview");

let opened = null;
let problemCount = 0;

/** The advice is asked for seldom, so it is asked for again when a problem comes or goes. */
function takeIn(report) {
  record(report.pulses);
  if (problems(report).length !== problemCount) advice.expire();
  problemCount = problems(report).length;
}

function draw() {
  if (needsToken(state.error) && !isAskingForToken()) logOut();
  if (state.value) takeIn(state.value);
  if (opened !== current()) open();
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${current()}` ? "page" : null;
  }
  const parts = state.value ? VIEWS[current()].build(state.value) : [];
  patch(element("origin"), [new Text(state.value?.origin ?? "")]);
  patch(element("banners"), banners(state));
  patch(element("view"), parts.flat(Infinity).filter(Boolean));
  element("view").classList.toggle("stale", state.error !== null);
}

function open() {
  element("view").replaceChildren();
  if (!state.value) return;
  opened = current();
  VIEWS[opened].open?.();
  scrollTo(0, 0);
}

function logOut() {
  // To have had no token yet is not a problem to report.
  const refusal = token.get() === null ? null : new Error(state.error.message);
  for (const source of [state, reads, advice]) source.forget();
  state.error = refusal && Object.assign(refusal, { isRefusal: true });
  opened = null;
  askForToken();
}

/** A tab that nobody can see asks for nothing. */
function tick() {
  if (document.hidden || isAskingForToken()) return;
  const needs = state.value && !state.error ? (VIEWS[current()].needs ?? []) : [];
  for (const source of [state, ...needs]) source.refreshIfDue();
}

addEventListener("redraw", draw);
addEventListener("hashchange", draw);
setInterval(tick, TICK_MS);
draw();
tick();
