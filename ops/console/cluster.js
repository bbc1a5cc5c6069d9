// The cluster that ops/console/test has started, as its users and its operator reach it.

import { execFile } from "node:child_process";
import { promisify } from "node:util";

const { PGPORT, ROWHOUSE, ROWHOUSE_ORIGIN } = process.env;

/** The first node is the one whose SQL port and console the tests use. */
export const NODES = [0, 10, 20].map((offset) => Number(PGPORT) - 1 + offset).map((port) => ({
  address: `127.0.0.1:${port}`,
  home: `http://127.0.0.1:${port + 2}/`,
}));

export const run = async (program, ...words) => (await promisify(execFile)(program, words)).stdout;

export const rowhouse = (...words) => run(ROWHOUSE, ...words);

const psql = (target, statements) => run("psql", "-XAtq", "-v", "ON_ERROR_STOP=1", ...target, ...statements.flatMap((it) => ["-c", it]));

export const sql = (...statements) => psql([], statements);

/** It goes to PostgreSQL around Rowhouse. */
export const direct = (...statements) => psql(["-d", ROWHOUSE_ORIGIN], statements);

/** The sum over all nodes of the series whose name and labels match. */
export async function metric(series) {
  const pages = await Promise.all(NODES.map(async ({ home }) => (await fetch(`${home}metrics`)).text()));
  const lines = pages.flatMap((page) => page.split("\n")).filter((line) => line.startsWith("rowhouse_") && series.test(line));
  return lines.reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
}

/** Stops the nodes' processes while `body` runs. They are children of the program that started the tests. */
export async function whileFrozen(nodes, body) {
  const find = async ({ address }) => Number(await run("pgrep", "--parent", `${process.ppid}`, "--full", "--", `--listen[= ]${address}( |$)`));
  const processes = await Promise.all(nodes.map(find));
  for (const id of processes) process.kill(id, "SIGSTOP");
  try {
    await body();
  } finally {
    for (const id of processes) process.kill(id, "SIGCONT");
  }
}

/** One page of a site about films. */
export const filmPage = (director) => [
  `select title, year from director d join film on film.director = d.id where d.id = ${director}`,
  `select g.name, count(*) from film join genre g on g.id = film.genre where director = ${director} group by 1`,
  `select a.name, fee from film f join casting c on c.film = f.id join actor a on a.id = c.actor where director = ${director}`,
  `select * from place where zip = ${director}`,
];

const popularDirector = () => Math.ceil(60 * (1 - Math.random()) ** 3);

/** A round of that site's traffic: mostly reads, with a write and a query that cannot be cached. */
export const work = () =>
  sql(
    ...Array.from({ length: 24 }, popularDirector).flatMap(filmPage),
    "select random(), title from film where id = 1",
    `update casting set fee = fee + 1 where film = ${Math.ceil(360 * Math.random())}`,
  );
