import psycopg
from test_support import READ_PORT, WRITE_PORT, serve

READ = "SELECT value FROM items WHERE id = %s"
WRITE = "UPDATE items SET value = %s WHERE id = 1"

reader = psycopg.connect(port=READ_PORT, autocommit=True)
writer = psycopg.connect(port=WRITE_PORT, autocommit=True)


def only_value(cursor: psycopg.Cursor[tuple[int]]) -> int:
    ((value,),) = cursor.fetchall()
    return value


def read(prepare: bool | None = None, binary: bool = False) -> int:
    return only_value(reader.execute(READ, [1], prepare=prepare, binary=binary))


def read_in_pipeline() -> int:
    with reader.pipeline():
        cursors = [reader.execute(READ, [1]) for _ in range(3)]
    (value,) = {only_value(cursor) for cursor in cursors}
    return value


def read_in_transaction() -> int:
    with reader.transaction():
        return read()


def test_a_transaction_sees_its_own_write() -> None:
    before = read()
    with reader.transaction(force_rollback=True):
        reader.execute(WRITE, [before + 1])
        assert read() == before + 1
    assert read() == before


def test_an_error_ends_a_pipeline() -> None:
    before = read()
    try:
        with reader.pipeline():
            reader.execute(WRITE, [before + 1])
            reader.execute("SELECT 1 / 0")
            reader.execute(READ, [1])
    except psycopg.errors.DivisionByZero:
        assert read() == before
    else:
        raise AssertionError("the error was lost")


test_a_transaction_sees_its_own_write()
test_an_error_ends_a_pipeline()
serve(
    psycopg.__version__,
    lambda value: writer.execute(WRITE, [value]),
    text=lambda: read(prepare=False),
    binary=lambda: read(prepare=False, binary=True),
    prepared=lambda: read(prepare=True),
    pipeline=read_in_pipeline,
    transaction=read_in_transaction,
)
