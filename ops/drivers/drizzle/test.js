import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import readline from "node:readline";
import { eq, sql } from "drizzle-orm";
import * as overPg from "drizzle-orm/node-postgres";
import * as overPostgresJs from "drizzle-orm/postgres-js";
import { npmVersion } from "drizzle-orm/version";
import * as schema from "./schema.js";

const { shops, shelves } = schema;
const connect = (driver, port) => driver.drizzle({ connection: { port: Number(port) }, schema });
const reader = connect(overPg, process.env.READ_PORT);
const postgresJs = connect(overPostgresJs, process.env.READ_PORT);
const writer = connect(overPg, process.env.WRITE_PORT);

function migrate(variables) {
  for (const step of ["generate", "migrate"]) {
    execFileSync("drizzle-kit", [step], { env: { ...process.env, ...variables }, stdio: ["ignore", 2, 2] });
  }
}

async function testAMigrationIsSeenAtOnce() {
  const wholeRow = async () => (await reader.execute(sql`SELECT * FROM ${shops} WHERE id = ${1}`)).rows[0];
  // Repeated so that the old row is in memory, where it could go stale.
  let before;
  for (let round = 0; round < 300; round++) before = await wholeRow();
  migrate({ REVISED: "yes" });
  assert.deepEqual(await wholeRow(), { ...before, city: "Oslo" });
}

const select = (db, id = 1) => db.select().from(shops).where(eq(shops.id, id));
const prepared = select(reader, sql.placeholder("id")).prepare("shop");
const ways = {
  select: () => select(reader),
  prepared: () => prepared.execute({ id: 1 }),
  join: () => reader.select({ stock: shelves.stock }).from(shops).innerJoin(shelves, eq(shelves.shop, shops.id)),
  relational: async () => (await reader.query.shops.findFirst({ where: eq(shops.id, 1), with: { shelves: true } })).shelves,
  transaction: () => reader.transaction((transaction) => select(transaction)),
  "postgres.js": () => select(postgresJs),
};

async function main() {
  migrate({});
  await writer.insert(shops).values({ stock: 0 });
  await writer.insert(shelves).values({ shop: 1, stock: 0 });
  await testAMigrationIsSeenAtOnce();

  console.log(`${npmVersion}:`, ...Object.keys(ways));
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [verb, argument] = line.split(" ");
    if (verb === "read") {
      const [row] = await ways[argument]();
      console.log(String(row.stock));
    } else {
      await writer.transaction(async (transaction) => {
        for (const table of [shops, shelves]) await transaction.update(table).set({ stock: Number(argument) });
      });
      console.log("written");
    }
  }
  await Promise.all([reader, postgresJs, writer].map((db) => db.$client.end()));
}

main();
