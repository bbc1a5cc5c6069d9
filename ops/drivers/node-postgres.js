const readline = require("node:readline");
const { Client } = require("pg");
const { version } = require("pg/package.json");

const text = "SELECT value FROM items WHERE id = $1";
const ways = { unnamed: { text }, named: { text, name: "item" } };

async function main() {
  const reader = new Client({ port: process.env.READ_PORT });
  const writer = new Client({ port: process.env.WRITE_PORT });
  await Promise.all([reader.connect(), writer.connect()]);

  console.log(`${version}:`, ...Object.keys(ways));
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [verb, argument] = line.split(" ");
    if (verb === "read") {
      const { rows } = await reader.query({ ...ways[argument], values: [1] });
      console.log(String(rows[0].value));
    } else {
      await writer.query("UPDATE items SET value = $1 WHERE id = 1", [argument]);
      console.log("written");
    }
  }
  await Promise.all([reader.end(), writer.end()]);
}

main();
