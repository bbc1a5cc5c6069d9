// Asks the node for the cluster's state, and shows the view that the address names.

import { record } from "./charts.js";
import * as views from "./views.js";

const PERIOD_MS = 1000;
const PATIENCE_MS = 30_000;
const NOTICE_MS = 8000;

const element = (id) => document.getElementById(id);
const current = () => (Object.hasOwn(views, location.hash.slice(1)) ? location.hash.slice(1) : "overview");

let state = null;
let noticeTimer = 0;

async function call(route, body) {
  const headers = { "content-type": "application/json", authorization: `Bearer ${sessionStorage.getItem("token") ?? ""}` };
  const request = { method: body ? "POST" : "GET", headers, body: JSON.stringify(body), signal: AbortSignal.timeout(PATIENCE_MS) };
  const response = await fetch(`console/${route}`, request).catch(() => {
    throw new Error("This node does not answer. What is shown is as it last was.");
  });
  const reply = await response.json().catch(() => ({ message: response.statusText }));
  if (!response.ok) throw Object.assign(new Error(reply.message), { status: response.status });
  return reply;
}

async function act(route, body, report) {
  const text = await call(route, body).then(report, (error) => error.message);
  element("notice").textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => element("notice").replaceChildren(), NOTICE_MS);
}

function complain(message) {
  Object.assign(element("trouble"), { textContent: message, hidden: !message });
}

/** It keeps the keyboard where it was, and leaves the page alone while text is selected. */
function draw() {
  if (!state || current() === "config" || !getSelection().isCollapsed) return;
  const focused = document.activeElement.getAttribute("aria-label");
  const fresh = views[current()](state, act);
  const old = [...element("view").children];
  if (fresh.length === old.length && fresh.every((part, at) => part.isEqualNode(old[at]))) return;
  element("view").replaceChildren(...fresh);
  [...element("view").querySelectorAll("button")].find((it) => focused && it.getAttribute("aria-label") === focused)?.focus();
}

async function navigate() {
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${current()}` ? "page" : null;
  }
  element("view").replaceChildren();
  getSelection().removeAllRanges();
  if (state && current() === "config") {
    const parts = await call("config").then((reply) => views.config(reply, call), (error) => [error.message]);
    if (current() === "config") element("view").replaceChildren(...parts);
  }
  draw();
}

async function poll() {
  try {
    const isFirst = !state;
    state = await call("state");
    record(state.pulses);
    complain("");
    element("origin").textContent = state.origin;
    if (isFirst) await navigate();
    draw();
  } catch (error) {
    const hadToken = sessionStorage.getItem("token") !== null;
    complain(error.status === 401 && !hadToken ? "" : error.message);
    // With no token, a 403 is about how the page was reached, and none must be typed into it.
    if (error.status === 401 || (error.status === 403 && hadToken)) return askForToken();
  }
  setTimeout(poll, PERIOD_MS);
}

function askForToken() {
  state = null;
  sessionStorage.removeItem("token");
  element("view").replaceChildren();
  element("login").hidden = false;
  element("token").focus();
}

element("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header can hold nothing else.
  sessionStorage.setItem("token", element("token").value.replace(/[^!-~]/g, ""));
  element("login").reset();
  element("login").hidden = true;
  poll();
});
addEventListener("hashchange", navigate);
navigate();
poll();
