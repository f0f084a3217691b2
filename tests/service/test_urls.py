"""Storage URLs as they are pasted and mistyped. No error repeats a password."""

import traceback

import pytest

import windtune
import windtune.cli
from tests.support.processes import cli
from windtune.service.database import urls

SECRET = "zq7kx"


@pytest.mark.parametrize(
    ("text", "password"),
    [
        ("postgres://u:p%40x@h/d", "p@x"),
        ("postgres://me@server:p@ss#?@h/d", "p@ss#?"),
        ("postgres://h:5432/d?user=me@server&password=p", None),
        ("postgresql://u:p@x/y@h:5/d?sslmode=require", "p@x/y"),
        ("postgresql+psycopg://u:{p}@h/d", "{p}"),
    ],
)
def test_urls_are_read_as_pasted(text, password):
    url = urls.parse(text)
    assert (url.password, url.host, url.database, url.drivername) == (
        password,
        "h",
        "d",
        "postgresql+psycopg2",
    )


@pytest.mark.parametrize(
    "shape",
    [
        "wind@{server}/postgres?password={secret}",
        "wind@{server}/postgres?PASSWORD={secret}",
        "wind@{server}/postgres?pwd={secret}",
        "wind@{server}/postgres?sslmode=disable?password={secret}",
        "wind@{server}/postgres?sslmode=disable;Password={secret}",
        "wind@{server}/postgres?password=ab&{secret}=1",
        "wind@{server}/postgres?password=ab&x={secret}",
        "wind@{server}/postgres?password=ab&{secret}",
        "wind@{server}/postgres?password={secret}&password={secret}2",
        "wind@{server}/postgres?password%3D{secret}",
        "wind@{server}/postgres?password:{secret}",
        "wind@{server}/postgres?sslpassword={secret}&sslmode=require",
        "wind@{server}/postgres?options=-c%20password%3D{secret}",
        "wind@{server}/postgres?dsn=password%3D{secret}",
        "wind@{server}/postgres?sslmode=disablepostgresql://wind:{secret}@{server}/postgres",
        "wind@{server}/postgres&password={secret}",
        "wind@{server}/postgres password={secret}",
        "wind@{server}?password={secret}",
        "wind;password={secret}@{server}/postgres",
        "wind%3A{secret}@{server}/postgres",
        "wind:12?{secret}=1@{server}/postgres",
        "wind:{secret}/postgres",
        "wind:{secret} {secret}@{server}/postgres",
    ],
)
def test_no_error_repeats_the_password_whatever_the_urls_shape(postgres, shape):
    url = "postgresql://" + shape.format(server=f"127.0.0.1:{postgres.port}", secret=SECRET)
    with pytest.raises(windtune.InputError) as refusal:
        windtune.status(storage=url)
    assert SECRET not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize(
    ("line", "is_stray"),
    [
        ("status URL", True),
        ("URL status", True),
        ("worker storage=URL", True),
        ("worker --store=URL", True),
        ("worker --name --storage URL", True),
        ("run --name --storage=URL", True),
        ("status --storage=a.db URL", True),
        ("status -- --storage URL", True),
        ("status password=x", True),
        ("status mysql://u:p@h/d", True),
        ("status --storage URL", False),
        ("status --storage=URL", False),
        ("worker --wait --storage URL", False),
        ("worker --name north --storage URL", False),
    ],
)
def test_a_url_is_taken_only_as_the_value_of_its_flag(line, is_stray):
    from windtune.cli.commands import app

    words = line.replace("URL", f"postgres://u:{SECRET}@127.0.0.1/d").split()
    assert windtune.cli._has_stray_url(app, words) == is_stray


def test_a_url_in_the_wrong_place_is_not_repeated():
    error = cli("worker", f"storage=postgres://u:{SECRET}@127.0.0.1/d", code=2).stderr
    assert error == "Error: Put --storage before the database's URL.\n"
