// Run by ops/console/test, which gives it a cluster with a token. The tests follow on from each other.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { after, afterEach, test } from "node:test";

import { VIEWS, amount, answer, banners, browser, card, eventually, figure, inspect, open, page, photograph, press, rows, see, surprises } from "./browser.js";
import { NODES, direct, filmPage, metric, rowhouse, sql, whileFrozen, work } from "./cluster.js";

const { ROWHOUSE_TOKEN, SCREENSHOTS } = process.env;
const HOSTILE = "<img src=x onerror=alert(1)>'); drop table film; --";
const [HELPING, HURTING, CHANGING] = ["Is it helping?", "Is it hurting?", "What should I change?"];

const sets = async () => JSON.parse(await rowhouse("status", "--json")).ok.nodes.reduce((sum, it) => sum + it.sets, 0);

async function logIn({ home }, token = ROWHOUSE_TOKEN) {
  await page.goto(home);
  await see("This cluster needs a token");
  await page.keyboard.type(`${token}\n`);
  await card(HELPING).waitFor();
}

/** Applies the config that `edit` makes of the current one. */
async function configure(edit) {
  await open("Config");
  await page.fill("#toml", edit(await page.inputValue("#toml")));
  await press("button", "Apply");
  await see("Applied.");
}

/** Repeats a query until it is a hit. */
const hold = (query) =>
  eventually(async () => {
    const hits = () => metric(/^rowhouse_reads_total.*source="memory"/);
    const before = await hits();
    await sql(query);
    assert.ok((await hits()) > before, `${query} is not a hit`);
  });

async function shape(start) {
  const found = (await rows("Shapes")).find((row) => row.Shape.startsWith(start));
  assert.ok(found, `no shape starts with ${start}`);
  return found;
}

async function explain(query) {
  await page.fill("#sql", query);
  await press("button", "Explain");
  return page.locator("#explanation");
}

afterEach(() => assert.deepEqual(surprises.splice(0), []));
after(() => browser.close());

test("the page opens for anyone, and its data only for the token", async () => {
  await page.goto(NODES[0].home);
  await see("This cluster needs a token");
  await page.keyboard.type("wrong\n");
  await see("does not know that token");
  assert.equal(await page.locator("main").innerText(), "");
  await photograph("login");
  await page.keyboard.type(`${ROWHOUSE_TOKEN}\n`);
  await open("Cluster");
  await see("3 of 3");
  await see("is the feed");
});

test("an empty cluster says how to begin, and has no banner", async () => {
  await open("Overview");
  assert.equal(await answer(HELPING), "No reads yet.");
  await eventually(async () => assert.deepEqual([await answer(HURTING), await banners.allInnerTexts()], ["No.", []]));
  await inspect("empty");
});

test("is it helping: the shares are those of the metrics, and are kept by the nodes and not by the page", async () => {
  await direct((await readFile("crates/cli/src/films.sql", "utf8")).replaceAll(":directors", "60"));
  await direct("create table ticket as select i as id, 1 + i % 360 as film, i % 17 as price from generate_series(1, 200000) i");
  await direct("alter table ticket add primary key (id)");
  await open("Overview");
  await eventually(async () => {
    await work();
    await sql(...Array(20).fill("select price, count(*) from ticket group by 1 order by 1"));
    assert.equal(await answer(HELPING), "Yes.");
  });

  const total = (name) => metric(new RegExp(`^rowhouse_${name}_total`));
  const [hits, misses] = [await metric(/^rowhouse_reads_total.*source="memory"/), await total("misses")];
  const agrees = async () => {
    const [reads, time] = [await figure("of reads saved"), await figure("of database time saved")];
    const [saved, own, passed] = await Promise.all(["saved_seconds", "own_seconds", "passed_seconds"].map(total));
    assert.equal(reads.detail.replaceAll(",", ""), `${hits} of ${hits + misses}`);
    assert.ok(Math.abs(reads.value - hits / (hits + misses)) < 0.001, `${reads.value} of the reads`);
    assert.ok(Math.abs(time.value - (saved - own) / (saved + passed)) < 0.05, `${time.value} of the time`);
  };
  await eventually(agrees);
  await card(HELPING).locator('.series.first[d^="M"]').waitFor({ state: "attached" });

  await logIn(NODES[1]);
  await agrees();
  assert.match(await card(HELPING).locator(".series.first").getAttribute("d"), /^M/);
  await page.goto(NODES[0].home);
});

test("is it hurting: a healthy cluster shows what a write, its own statements, the stream and the slot cost", async () => {
  await open("Overview");
  await eventually(async () => {
    for (const name of ["added to a write", "its own load", "stream lag", "WAL held"]) {
      assert.ok((await figure(name)).value > 0, name);
    }
  });
  assert.ok((await figure("added to a write")).value < 0.25);
});

test("why was this missed: each reason is counted, with the table whose writes drop a shape", async () => {
  await direct(
    "create table author (id int primary key, name text); insert into author values (1, 'Ann')",
    "create table book (id int primary key, author int, pages int); insert into book values (1, 1, 100)",
    "create table visit (id int primary key); insert into visit select generate_series(1, 2)",
  );
  await open("Misses");

  const join = "select name, sum(pages) from author a join book b on b.author = a.id where a.id = 1 group by 1";
  for (let writes = 0; writes < 3; writes++) {
    await hold(join);
    await sql("update book set pages = pages + 1");
  }
  await hold(join);
  await sql(...Array(7).fill("select random() from author"));
  await eventually(async () => {
    const [dropped, random] = [await shape("select name, sum (pages)"), await shape("select random () from author")];
    assert.deepEqual([dropped.Hits, dropped.Evicted], ["4", "–"]);
    assert.ok(amount(dropped.Cold) >= 1 && amount(dropped.Changed) >= 3, JSON.stringify(dropped));
    assert.equal(dropped["Dropped by writes to"], `book (${dropped.Changed})`);
    assert.deepEqual([random.Reads, random["Cannot be cached"], random["Hit share"]], ["7", "7", "0%"]);
    assert.match(random.Shape, /passed on because it calls random/);
    const author = (await rows("Tables")).find((row) => row.Table === "author");
    assert.deepEqual([author.Hits, author["Dropped by writes to"]], ["4", dropped["Dropped by writes to"]]);
  });

  // Both rows are held before the limit comes. One that is evicted as it is loaded has its result kept instead.
  const visits = [1, 2].map((id) => `select * from visit where id = ${id}`);
  for (const visit of visits) await hold(visit);
  await configure((toml) => `${toml}\n[tables.visit]\nmax_rows = 1`);
  await open("Misses");
  await eventually(async () => {
    await sql(...visits);
    assert.ok(amount((await shape("select * from visit")).Evicted) > 0);
  });
});

test("why was this missed: tables and shapes are searched and sorted, and a poll disturbs neither", async () => {
  await open("Misses");
  await page.getByRole("searchbox").pressSequentially("BOOK");
  assert.deepEqual((await rows("Tables")).map((row) => row.Table).sort(), ["author", "book"]);
  assert.equal((await rows("Shapes")).length, 1);
  await page.waitForResponse(/console\/reads/);
  await page.keyboard.type(" nowhere");
  assert.equal(await page.getByRole("searchbox").inputValue(), "BOOK nowhere");
  await see("Nothing matches the search.", card("Shapes"));
  await page.getByRole("searchbox").clear();

  for (const name of ["Tables", "Shapes"]) {
    for (const way of [-1, 1]) {
      await press("button", "Reads", card(name));
      const reads = (await rows(name)).map((row) => amount(row.Reads) || 0);
      assert.ok(new Set(reads).size > 2);
      assert.deepEqual(reads, reads.toSorted((a, b) => way * (a - b)));
    }
    await press("button", "Time missed", card(name));
  }
});

test("why was this missed: a pasted query shows its footprint or why it is passed on, and is never run", async () => {
  await open("Misses");
  await see("It is answered from cached rows.", await explain("select * from place where zip = 1"));
  await see(/passed on to the database.*calls random/, await explain("select random() from film"));
  await see(/passed on to the database/, await explain("delete from casting"));
  await explain("select 1; delete from casting");
  await page.locator("#explanation :is(.fault, .warning)").waitFor();
  assert.equal(await direct("select count(*) from casting"), "1800\n");
  await see("Paste a query first.", await explain(" "));
  const outcome = await explain("select name, sum(pages) from author a join book b on b.author = a.id where a.id = 1 group by 1;");
  await see("Its result is kept and reused.", outcome);
  assert.match(await outcome.locator("pre").innerText(), /(?=.*author)(?=.*book)/s);
});

test("what should I change: changes are ranked by the time that they would save, and a proposed group can be applied", async () => {
  await sql(...Array.from({ length: 60 }, (_, at) => filmPage(at + 1)).flat());
  await sql(...Array(30).fill("select count(*) from ticket where price > 17 * random()"));
  await open("Advice");
  const changes = card("Changes").getByRole("listitem");
  await changes.filter({ hasText: /random/ }).first().waitFor();
  const savings = (await changes.filter({ hasNotText: /^Fault/ }).locator(".amount").allTextContents()).map((it) => amount(it.replace("saves up to ", "")));
  assert.ok(savings.length >= 2 && savings.every((it) => it > 0), `${savings}`);
  assert.deepEqual(savings, savings.toSorted((a, b) => b - a));
  const first = await changes.first().locator(".problem").innerText();
  await open("Overview");
  assert.equal(await card(CHANGING).locator(".problem").first().innerText(), first);

  // The picture for the manual needs some history.
  for (const end = Date.now() + (SCREENSHOTS ? 120_000 : 0); Date.now() < end; ) {
    await Promise.all([work(), page.waitForTimeout(500 * Math.random())]);
  }
  await inspect("busy");

  await open("Advice");
  const add = card("Changes").getByRole("button", { name: /^Add .* to the config/ }).first();
  const [label, toml] = [await add.getAttribute("aria-label"), await card("Changes").locator("pre").first().innerText()];
  assert.equal(await changes.filter({ hasText: `cache group ${label.split(" ")[1]}` }).count(), 1);
  await press("button", label);
  await see("Nothing changes until you apply it.");
  assert.ok((await page.inputValue("#toml")).includes(toml));
  assert.doesNotMatch(await rowhouse("config"), /groups/);
  await press("button", "Apply");
  await see("Applied.");
  assert.match(await rowhouse("config"), /public.visit.*groups/s);
  await open("Advice");
  await page.getByRole("button", { name: label }).waitFor({ state: "detached" });
});

test("an empty config is applied only after a question", async () => {
  await open("Config");
  await page.fill("#toml", "# Nothing is here.");
  await press("button", "Apply");
  await see("this wipes the whole config");
  assert.match(await rowhouse("config"), /public.visit/);
  await press("button", "Wipe the config");
  await see("Applied.");
  assert.doesNotMatch(await rowhouse("config"), /public.visit|groups/);
});

test("a config is checked and applied, by keyboard", async () => {
  await direct(`create table "${HOSTILE}" (name text primary key); insert into "${HOSTILE}" values ($$${HOSTILE}$$)`);
  await open("Config");
  await page.fill("#toml", "[tables.film]\nttl = 'soon'");
  await press("button", "Check");
  await see("line 2, at `ttl = 'soon'`");
  const hostile = `[groups.${JSON.stringify(HOSTILE)}]\nfill = [${JSON.stringify(`"${HOSTILE}".name`)}]`;
  await page.fill("#toml", `${await readFile("crates/cli/src/films.toml", "utf8")}\n${hostile}`);
  await press("button", "Check");
  await see("Nothing has been changed yet.");
  assert.doesNotMatch(await rowhouse("config"), /groups/);
  await press("button", "Apply");
  await see("Applied.");
  assert.match(await rowhouse("config"), /groups.films/);
});

test("the time of a read follows the reads, and a group is drawn with its zones and its hottest values", async () => {
  await open("Cluster");
  await eventually(async () => {
    await work();
    assert.match(await card("Nodes").innerText(), /memory: \d/);
  });
  await open("Groups");
  const drawing = page.getByRole("img", { name: /director.home to place.zip/ });
  await see(/director.id = \d/);
  const counts = await Promise.all([".box", ".edge", ".zone"].map((kind) => drawing.locator(kind).count()));
  assert.deepEqual(counts, [6, 5, 1]);
});

test("a table is warmed and invalidated, by keyboard", async () => {
  await open("Cluster");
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
  const query = `select * from "${HOSTILE}" where name = $$${HOSTILE}$$`;
  await sql(query);
  for (const [view, text] of [["Groups", `.name = ${HOSTILE}`], ["Misses", `from "${HOSTILE}"`]]) {
    await open(view);
    await see(text);
    assert.equal(await page.locator("img").count(), 0);
  }
  const outcome = await explain(`select * from "${HOSTILE}" where name = 'nobody'`);
  await eventually(async () => {
    const text = await outcome.innerText();
    assert.ok(text.includes(HOSTILE), text);
  });
  assert.equal(await page.locator("img").count(), 0);
  await inspect("hostile");
  assert.equal(await sql("select count(*) from film"), "360\n");
});

test("a further token sees the figures, but gets no advice and cannot have a query explained", async () => {
  const token = (await rowhouse("token")).trim();
  const hash = createHash("sha256").update(token).digest("hex");
  await configure((toml) => `${toml}\n[tokens.viewer]\nsha256 = "${hash}"\nread_only = true`);
  await page.evaluate(() => sessionStorage.clear());
  await logIn(NODES[0], token);
  await see(/token/, card(CHANGING));
  assert.ok((await figure("of reads saved")).value > 0);
  await open("Misses");
  await shape("select random () from author");
  await see(/token/, await explain("select * from place where zip = 1"));
  await page.evaluate(() => sessionStorage.clear());
  await logIn(NODES[0]);
});

test("every view is light or dark, as the system is", async () => {
  await rowhouse("apply", "crates/cli/src/films.toml");
  for (const [colorScheme, isLight] of [["dark", false], ["light", true]]) {
    await page.emulateMedia({ colorScheme });
    for (const view of Object.keys(VIEWS)) {
      await open(view);
      const style = await page.locator("body").evaluate((body) => [getComputedStyle(body).backgroundColor, getComputedStyle(body).color]);
      assert.deepEqual(style.map((color) => color.match(/\d+/)[0] > 128), [isLight, !isLight]);
      if (!isLight) await photograph(`dark-${view.toLowerCase()}`);
    }
  }
});

test("is it hurting: on a node that is cut off, writes are slow, and banners say so with their remedies", async () => {
  await open("Overview");
  const unheard = banners.filter({ hasText: "is not heard from" });
  await whileFrozen(NODES.slice(1), async () => {
    await eventually(async () => {
      await work();
      assert.equal(await answer(HELPING), "Not now.");
    });
    assert.match(await answer(HURTING), /^Yes, writes are held up/);
    const write = await figure("added to a write");
    assert.equal(write.tone, "fault");
    assert.ok(write.value >= 1, `${write.value} s are added to a write`);

    const slow = banners.filter({ hasText: /writes? .*max_staleness/ });
    assert.match(await slow.textContent(), /^(Fault|Warning).+\. [A-Z].+\.$/);
    for (const { address } of NODES.slice(1)) {
      await unheard.filter({ hasText: `run rowhouse leave ${address}` }).waitFor({ state: "attached" });
    }
    await see(/^Mend \d+ faults first/, card(CHANGING));
    assert.ok(await slow.isVisible(), "the faults have pushed the banner of slow writes out of sight");
    await inspect("degraded", ["Overview", "Misses", "Advice", "Cluster"]);
    await see("1 of 3");
  });
  await see("3 of 3");
  await eventually(async () => assert.equal(await unheard.count(), 0));
});

test("a node that stops answering is a banner, over what it last said", async () => {
  await open("Overview");
  const silence = banners.filter({ hasText: /does not answer.*console of another node/ });
  await whileFrozen(NODES.slice(0, 1), async () => {
    await silence.waitFor();
    await page.locator("main.stale").getByText(HELPING).waitFor();
  });
  await silence.waitFor({ state: "detached" });
});

test("the comparing mode shows the hits that there would have been, and a difference with its shape", async () => {
  // PostgreSQL believes that this function always gives the same answer, and so does Rowhouse.
  await direct("create function liar(int) returns float8 immutable language internal as 'drandom'");
  await configure((toml) => `compare = true\n${toml}`);
  await open("Overview");
  await banners.filter({ hasText: "Every query is passed on" }).waitFor();
  await eventually(async () => {
    await work();
    assert.match((await figure("of reads would be saved")).detail, /^[1-9][\d,]* reads compared/);
  });
  assert.equal((await figure("differences")).value, 0);

  await eventually(async () => {
    await sql("select liar(id) from author");
    assert.ok((await metric(/^rowhouse_compared_total.*"different"/)) > 0);
  });
  await banners.filter({ hasText: /^Fault.*differ/ }).waitFor({ state: "attached" });
  await open("Misses");
  await page.getByRole("searchbox").fill("differences");
  await eventually(async () => assert.match((await shape("select liar (id)")).Shape, /Last difference: ./));
  assert.equal((await rows("Shapes")).length, 1);
  await inspect("comparing", ["Overview", "Misses", "Advice"]);
});
