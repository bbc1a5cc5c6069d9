// Run by ops/console/test, which gives it a cluster with a token. The tests follow on from each other.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import { promisify } from "node:util";

import { chromium } from "playwright-core";

const { PGPORT, ROWHOUSE, ROWHOUSE_TOKEN, SCREENSHOTS } = process.env;
const HOME = `http://127.0.0.1:${Number(PGPORT) + 1}/`;
const HOSTILE = "<img src=x onerror=alert(1)>'); drop table film; --";

const run = async (program, ...words) => (await promisify(execFile)(program, words)).stdout;
const sql = (...statements) => run("psql", "-XAtq", "-v", "ON_ERROR_STOP=1", ...statements.flatMap((it) => ["-c", it]));
const sets = async () => JSON.parse(await run(ROWHOUSE, "status", "--json")).ok.nodes.reduce((sum, it) => sum + it.sets, 0);

const joins = (director) => [
  `select title, year from director d join film on film.director = d.id where d.id = ${director}`,
  `select g.name, count(*) from film join genre g on g.id = film.genre where director = ${director} group by 1`,
  `select a.name, fee from film f join casting c on c.film = f.id join actor a on a.id = c.actor where director = ${director}`,
  `select * from place where zip = ${director}`,
];
const work = () => sql(...Array.from({ length: 12 }, () => Math.ceil(60 * Math.random() ** 3)).flatMap(joins), "select now(), title from film where id = 1");

let browser, page;
const surprises = [];
const see = (text) => page.getByText(text).first().waitFor();

/** Presses Tab until a control has the focus, and then Enter. */
async function press(role, name) {
  const control = page.getByRole(role, { name, exact: true });
  await control.waitFor();
  for (let tabs = 0; !(await control.evaluate((it) => it === document.activeElement)); tabs++) {
    assert.ok(tabs < 100, `the keyboard cannot reach ${name}`);
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Enter");
}

before(async () => {
  await sql(await readFile("crates/cli/src/films.sql", "utf8").then((text) => text.replaceAll(":directors", "60")));
  await sql(`create table "${HOSTILE}" (name text primary key); insert into "${HOSTILE}" values ($$${HOSTILE}$$)`);
  const args = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"];
  browser = await chromium.launch({ executablePath: (await run("which", "chromium")).trim(), args });
  page = await browser.newPage({ viewport: { width: 1280, height: 720 } });
  page.on("pageerror", (error) => surprises.push(error));
  page.on("dialog", (dialog) => surprises.push(dialog.message()));
  page.on("request", (request) => request.url().startsWith(HOME) || surprises.push(request.url()));
});
after(() => browser?.close());

test("the page opens for anyone, and its data only for the token", async () => {
  await page.goto(HOME);
  await see("This cluster needs a token");
  await page.keyboard.type("wrong\n");
  await see("does not know that token");
  assert.equal(await page.locator("main").innerText(), "");
  if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/login.png` });
  await page.keyboard.type(`${ROWHOUSE_TOKEN}\n`);
  await see("3 of 3");
  await see("is the feed");
});

test("a config is checked and applied, by keyboard", async () => {
  await press("link", "Config");
  await page.fill("#toml", "[tables.film]\nttl = 'soon'");
  await press("button", "Check");
  await see("line 2, at `ttl = 'soon'`");
  const hostile = `[groups.${JSON.stringify(HOSTILE)}]\nfill = [${JSON.stringify(`"${HOSTILE}".name`)}]`;
  await page.fill("#toml", `${await readFile("crates/cli/src/films.toml", "utf8")}\n${hostile}`);
  await press("button", "Check");
  await see("Nothing has been changed yet.");
  assert.doesNotMatch(await run(ROWHOUSE, "config"), /groups/);
  await press("button", "Apply");
  await see("Applied.");
  assert.match(await run(ROWHOUSE, "config"), /groups.films/);
});

test("the charts follow the reads, and the queries say why they are passed on", async () => {
  await press("link", "Overview");
  for (let rounds = 0; !/at the nodes: [1-9].*memory: \d.*median: \d/s.test(await page.locator("main").innerText()); rounds++) {
    assert.ok(rounds < 200, "the charts show no hits");
    await work();
  }
  await press("link", "Queries");
  await page.getByRole("row", { name: /select now.*it calls now/ }).waitFor();
});

test("a group is drawn with its zones and its hottest values", async () => {
  await press("link", "Cache groups");
  const drawing = page.getByRole("img", { name: /director.home to place.zip/ });
  await see(/director.id = \d/);
  const counts = await Promise.all([".box", ".edge", ".zone"].map((kind) => drawing.locator(kind).count()));
  assert.deepEqual(counts, [6, 5, 1]);
});

test("a table is warmed and invalidated, by keyboard", async () => {
  await press("link", "Tables");
  await press("button", "Warm public.actor");
  await see("Loaded 240 of 240 rows of public.actor.");
  const warm = await sets();
  await press("button", "Invalidate public.actor");
  await see("Dropped every copy of public.actor.");
  assert.equal(warm - (await sets()), 240);
});

test("names and values with HTML and SQL in them stay text", async () => {
  await press("button", `Invalidate public."${HOSTILE}"`);
  await see(`Dropped every copy of public."${HOSTILE}".`);
  await sql(`select * from "${HOSTILE}" where name = $$${HOSTILE}$$`);
  for (const [view, text] of [["Queries", `from "${HOSTILE}"`], ["Cache groups", `.name = ${HOSTILE}`]]) {
    await press("link", view);
    await see(text);
    assert.equal(await page.locator("img").count(), 0);
  }
  assert.equal(await sql("select count(*) from film"), "360\n");
  assert.deepEqual(surprises, []);
});

test("every view is light or dark, as the system is", async () => {
  await run(ROWHOUSE, "apply", "crates/cli/src/films.toml");
  for (const end = Date.now() + (SCREENSHOTS ? 120_000 : 0); Date.now() < end; ) {
    await Promise.all([work(), page.waitForTimeout(500 * Math.random())]);
  }
  for (const [colorScheme, isLight] of [["light", true], ["dark", false]]) {
    await page.emulateMedia({ colorScheme });
    for (const view of ["Overview", "Tables", "Queries", "Cache groups", "Config"]) {
      await press("link", view);
      await page.getByRole("heading", { name: view, level: 1 }).waitFor();
      const style = await page.locator("body").evaluate((body) => [getComputedStyle(body).backgroundColor, getComputedStyle(body).color]);
      assert.deepEqual(style.map((color) => color.match(/\d+/)[0] > 128), [isLight, !isLight]);
      if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/${view}-${colorScheme}.png`, fullPage: true });
    }
  }
  assert.deepEqual(surprises, []);
});
