import django
from django.conf import settings
from django.core.management import call_command
from django.db import models, transaction
from test_support import READ_PORT, WRITE_PORT, serve

settings.configure(
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth"],
    DATABASES={
        alias: {"ENGINE": "django.db.backends.postgresql", "NAME": "app", "PORT": port}
        for alias, port in {"default": READ_PORT, "writer": WRITE_PORT}.items()
    },
)
django.setup()


class Item(models.Model):
    id = models.IntegerField(primary_key=True)
    value = models.IntegerField()

    class Meta:
        app_label = "drivers"
        db_table = "items"


def read() -> int:
    return Item.objects.get(pk=1).value


def test_migrations_are_seen_at_once() -> None:
    call_command("migrate", database="writer", verbosity=0)
    call_command("migrate", check_unapplied=True, verbosity=0)


test_migrations_are_seen_at_once()
serve(
    django.__version__,
    lambda value: Item(id=1, value=value).save(using="writer"),
    autocommit=read,
    atomic=transaction.atomic(read),
)
