// The console in Chromium, and the ways in which the tests read it and work it.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

import { chromium } from "playwright-core";

import { NODES, run } from "./cluster.js";

const { FROM_DISK, SCREENSHOTS } = process.env;
const PATIENCE_MS = 30_000;
const POLL_MS = 100;
const SIZES = { narrow: { width: 390, height: 800 }, wide: { width: 1280, height: 800 } };

export const VIEWS = { Overview: "Overview", Misses: "Why was this missed?", Advice: "What should I change?", Cluster: "Cluster", Groups: "Cache groups", Config: "Config" };

const args = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"];
export const browser = await chromium.launch({ executablePath: (await run("which", "chromium")).trim(), args });
export const page = await browser.newPage({ viewport: SIZES.wide });

/** Errors of the page's scripts, dialogs, and requests to anywhere but a node. */
export const surprises = [];
page.on("pageerror", (error) => surprises.push(error));
page.on("dialog", (dialog) => surprises.push(dialog.message()));
page.on("request", (request) => NODES.some(({ home }) => request.url().startsWith(home)) || surprises.push(request.url()));

if (FROM_DISK) {
  const file = ({ pathname }) => `node${pathname === "/" ? "/console/index.html" : pathname}`;
  await page.route((url) => existsSync(file(url)), (route) => route.fulfill({ path: file(new URL(route.request().url())) }));
}

export const card = (name) => page.getByRole("region", { name, exact: true });

export const banners = card("Problems").locator(".banner");

export const see = (text, within = page) => within.getByText(text).first().waitFor();

/** Repeats `check` until it no longer throws, and gives what it returns. */
export async function eventually(check) {
  for (const end = Date.now() + PATIENCE_MS; ; await sleep(POLL_MS)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > end) throw error;
    }
  }
}

const UNITS = { "": 1, "%": 0.01, µs: 1e-6, ms: 1e-3, s: 1, min: 60, B: 1, KiB: 2 ** 10, MiB: 2 ** 20 };

/** The number at the start of a text, in seconds, in bytes or as a share. It is NaN if there is none. */
export function amount(text) {
  const [, number, unit] = text.replaceAll(",", "").replace("−", "-").match(/^(-?[\d.]+)\s?([%µa-zA-Z]*)/) ?? [];
  return number * UNITS[unit];
}

/** The value of one of the large figures, its tone, and the line under its name. */
export async function figure(name) {
  const read = (it) => ({ text: it.firstChild.textContent, tone: it.firstChild.className, detail: it.querySelector(".hint")?.textContent });
  const { text, tone, detail } = await page.getByRole("group", { name, exact: true }).evaluate(read);
  return { value: amount(text), tone, detail };
}

/** The one-line answer to a card's question. */
export const answer = (question) => card(question).locator(".verdict strong").innerText();

/** Each row of a card's table, with its cells under their headings. */
export const rows = (name) =>
  card(name)
    .locator("tbody tr")
    .evaluateAll((all) => all.map((row) => Object.fromEntries([...row.cells].map((cell) => [cell.dataset.label, cell.innerText.trim()]))));

/** Presses Tab until a control has the focus, and then Enter. */
export async function press(role, name, within = page) {
  const control = within.getByRole(role, { name, exact: true });
  await control.waitFor();
  for (let tabs = 0; !(await control.evaluate((it) => it === document.activeElement)); tabs++) {
    assert.ok(tabs < 100, `the keyboard cannot reach ${name}`);
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Enter");
}

export async function open(view) {
  await press("link", view, page.getByRole("navigation"));
  await page.getByRole("heading", { name: VIEWS[view], level: 1, exact: true }).waitFor();
  await page.waitForFunction(() => !/Asking the cluster|Looking…/.test(document.body.innerText));
}

export async function photograph(name) {
  if (!SCREENSHOTS) return;
  await page.screenshot({ path: `${SCREENSHOTS}/${name}.png`, fullPage: true, style: ":focus-visible { outline: none !important; }" });
}

/** Checks that each view fits a narrow and a wide screen, and shows no value that failed to be worked out. */
export async function inspect(scene, views = Object.keys(VIEWS)) {
  for (const view of views) {
    await open(view);
    for (const [width, size] of Object.entries(SIZES)) {
      const name = `${scene}-${view.toLowerCase()}-${width}`;
      await page.setViewportSize(size);
      await photograph(name);
      assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is wider than the screen`);
      assert.doesNotMatch(await page.locator("body").innerHTML(), /NaN|undefined|Infinity|\[object/, name);
    }
  }
}
