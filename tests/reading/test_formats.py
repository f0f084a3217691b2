"""JSON as services answer, and the formats that are only named."""

import json
from pathlib import Path

import pytest

from tests.support.reading import every, lists, stamps, table
from windtune import InputError, inspect
from windtune.io.formats import json_shapes, json_text

TIMES = every("h", "2023-05-01", 5)
SPEEDS = [7.5, None, 1.234, 9, 0]
ROWS = list(zip(TIMES, SPEEDS, strict=True))
ANSWERS = {
    "local time": {
        "utc_offset_seconds": 7200,
        "hourly": {"time": [f"2023-05-01T0{2 + n}:00" for n in range(5)], "ws": SPEEDS},
    },
    "nested records": {
        "geometry": {"coordinates": [6.5, 54.2]},
        "series": [{"time": f"{t:%FT%TZ}", "data": {"instant": {"ws": v}}} for t, v in ROWS],
    },
    "named values": [
        {"validTime": f"{t:%FT%TZ}/PT1H", "parameters": [{"name": "ws", "values": [v]}]}
        for t, v in ROWS
    ],
    "named arrays": {
        "unix_seconds": [int(t.timestamp()) for t in TIMES],
        "types": [{"name": "ws", "data": SPEEDS}, {"name": "sun", "data": [1] * 5}],
    },
    ".NET": [{"Date": f"/Date({t.timestamp():.0f}000+0200)/", "ws": v} for t, v in ROWS],
}


@pytest.mark.parametrize("shape", ANSWERS)
def test_shapes_of_json(shape):
    found = table(json.dumps(ANSWERS[shape]))
    assert lists(table("// saved on Monday", json.dumps(ANSWERS[shape]))) == lists(found)
    assert (stamps(found), found.utc, lists(found)["ws"]) == (TIMES, True, SPEEDS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"error": "quota exceeded"}', "neither records nor arrays.*quota exceeded"),
        (b'[{"time": "2023-05-01", "p": 1}, {"ti', "JSON is broken or cut short"),
        (b'{"a":' * 40 + b"[1]" + b"}" * 40, "nested deeper than the limit of 32"),
        (b"[" * 100_000, "nested deeper than the limit of 32"),
        (b"<!DOCTYPE html><title>Log in</title>", "a web page"),
        (b'<?xml version="1.0"?><a/>', "an XML document"),
        (b"BUFR\0\0\x40\x04", "a BUFR file"),
        (b"\x80\x04\x95", "a Python pickle"),
        (b"7z\xbc\xaf\x27\x1c", "7-Zip archive.*Unpack it"),
    ],
    ids=range(9),
)
def test_what_is_not_read_is_named(content, message):
    Path("data.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        inspect("data.csv")


@pytest.mark.parametrize(
    ("module", "limit"), [(json_text, "MAX_BYTES"), (json_shapes, "MAX_CELLS")]
)
def test_limits_of_json(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 9)
    with pytest.raises(InputError, match="over the limit"):
        table(json.dumps(ANSWERS[".NET"]))


def test_a_list_within_a_record_and_half_a_character_cost_no_value():
    records = [
        {"time": f"{t:%FT%TZ}", "ws": v, "flags": [1, 2], "by": "Jo \ud83d"} for t, v in ROWS
    ]
    found = table(json.dumps(records))
    assert lists(found) == {"ws": SPEEDS}
    assert found.warnings == ["Text, and not used: 'flags', 'by'."]
