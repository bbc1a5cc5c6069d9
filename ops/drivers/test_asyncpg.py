import asyncio

import asyncpg
from test_support import READ_PORT, WRITE_PORT, serve

READ = "SELECT * FROM gauges WHERE id = $1"
JOIN = "SELECT b.value FROM gauges a JOIN gauges b ON b.id = a.id + 1 WHERE a.id = $1"
MIGRATION = """
    CREATE TYPE unit AS ENUM ('bar', 'volt');
    CREATE TABLE gauges (id bigint PRIMARY KEY, value int NOT NULL, unit unit, seen timestamptz DEFAULT now());
"""

run = asyncio.new_event_loop().run_until_complete
reader = run(asyncpg.connect(port=READ_PORT))
unnamed = run(asyncpg.connect(port=READ_PORT, statement_cache_size=0))
writer = run(asyncpg.connect(port=WRITE_PORT))


async def migrate() -> None:
    async with writer.transaction():
        await writer.execute(MIGRATION)
        rows = [(key, 0, "bar") for key in range(1, 101)]
        await writer.copy_records_to_table("gauges", records=rows, columns=["id", "value", "unit"])


async def whole_row() -> dict[str, object]:
    row = await reader.fetchrow(READ, 1)
    assert row is not None
    return dict(row)


async def test_a_migration_is_seen_at_once() -> None:
    # Repeated so that the old row is in memory, where it could go stale.
    for _ in range(300):
        before = await whole_row()
    await writer.execute("ALTER TABLE gauges ADD label text DEFAULT 'new'")
    assert await whole_row() == before | {"label": "new"}


async def test_a_cursor_gives_every_row() -> None:
    for _ in range(10):
        async with reader.transaction():
            rows = reader.cursor("SELECT id FROM gauges ORDER BY id", prefetch=16)
            assert [row["id"] async for row in rows] == list(range(1, 101))


async def read_in_transaction() -> object:
    async with reader.transaction():
        return await reader.fetchval(READ, 1, column=1)


async def open_pool() -> asyncpg.Pool:
    return await asyncpg.create_pool(port=READ_PORT, min_size=2, max_size=2)


def write(value: int) -> None:
    run(writer.executemany("UPDATE gauges SET value = $2 WHERE id = $1", [(1, value), (2, value)]))


run(migrate())
run(test_a_migration_is_seen_at_once())
run(test_a_cursor_gives_every_row())
prepared = run(reader.prepare(READ))
pool = run(open_pool())
serve(
    asyncpg.__version__,
    write,
    fetch=lambda: run(reader.fetch(READ, 1))[0]["value"],
    fetchrow=lambda: run(whole_row())["value"],
    prepared=lambda: run(prepared.fetchval(1, column=1)),
    unnamed=lambda: run(unnamed.fetch(READ, 1))[0]["value"],
    array=lambda: run(reader.fetchval("SELECT min(value) FROM gauges WHERE id = ANY ($1)", [1, 2])),
    join=lambda: run(reader.fetch(JOIN, 1))[0]["value"],
    transaction=lambda: run(read_in_transaction()),
    pool=lambda: run(pool.fetchval(READ, 1, column=1)),
)
