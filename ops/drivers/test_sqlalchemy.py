import alembic
import sqlalchemy as sa
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import orm
from test_support import READ_PORT, WRITE_PORT, serve

reader, writer = (
    sa.create_engine("postgresql+psycopg://", connect_args={"port": port})
    for port in (READ_PORT, WRITE_PORT)
)


class Base(orm.DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "items"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    value: orm.Mapped[int]


def read() -> int:
    with orm.Session(reader) as session:
        return session.get_one(Item, 1).value


def write(value: int) -> None:
    with orm.Session(writer) as session, session.begin():
        session.get_one(Item, 1).value = value


def whole_row() -> dict[str, object]:
    with reader.connect() as connection:
        return connection.execute(sa.text("SELECT * FROM items WHERE id = 1")).one()._asdict()


def test_a_migration_is_seen_at_once() -> None:
    # Repeated so that the old row is in memory, where it could go stale.
    for _ in range(300):
        before = whole_row()
    with writer.begin() as connection:
        operations = Operations(MigrationContext.configure(connection))
        operations.add_column("items", sa.Column("colour", sa.Text, server_default="red"))
    assert whole_row() == before | {"colour": "red"}
    assert sa.inspect(reader).get_columns("items")[-1]["name"] == "colour"


test_a_migration_is_seen_at_once()
serve(f"{sa.__version__}+alembic-{alembic.__version__}", write, session=read)
