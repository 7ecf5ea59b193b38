"""A program written against a release still finds its names, arguments and flags."""

import json
from pathlib import Path

import pytest
from interface import interface

# Defaults that were changed on purpose. CHANGELOG.md gives the reason for each.
CORRECTED = {"models.jakes_system: lags"}


def broken_calls(old, new):
    """The parameters that a call of the `old` signature can no longer rely on, or now lacks."""

    def name(parameter):
        return parameter.lstrip(":").partition("=")[0]

    def by_place(parameters):
        return [name(x) for x in parameters if x[0] not in ":*"]

    now = {name(x): x.lstrip(":") for x in new}
    moved = [x for place, x in enumerate(by_place(old)) if by_place(new)[place : place + 1] != [x]]
    # "=..." stands for any default.
    kept = [x for x in old if now.get(name(x), "?").startswith(x.lstrip(":").removesuffix("..."))]
    kept = [x for x in kept if "=" not in x or x.endswith("=...") or x.lstrip(":") in now.values()]
    needed = [x for x in new if "=" not in x and x[0] != "*" and name(x) not in map(name, old)]
    return {*moved, *(name(x) for x in old if x not in kept), *map(name, needed)}


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (["a=0", "b=1", "c=2", "d=3"], set()),
        (["b=1", "a", ":c=2"], {"a", "b"}),
        (["a", ":b=1", ":c=2"], {"b"}),
        (["a", "b=5", ":c"], {"b", "c"}),
        (["a", "b=1", ":d"], {"c", "d"}),
    ],
)
def test_each_way_to_break_a_call_is_seen(new, broken):
    assert broken_calls(["a", "b=1", ":c=2"], new) == broken


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("releases/*")), ids=lambda x: x.stem
)
def test_nothing_of_a_release_is_gone(path):
    today, broken = interface(), set()
    for line in path.read_text(encoding="utf-8").splitlines():
        key, old = (x := line.split("\t"))[0], json.loads(x[1])
        if key not in today:
            broken.add(key)
        else:
            lost = set(old) - set(today[key]) if " " in key else broken_calls(old, today[key])
            broken |= {f"{key}: {x}" for x in lost}
    assert sorted(broken - CORRECTED) == []


def test_the_names_of_packets_are_recorded():
    recorded = "".join(x.read_text("utf-8") for x in Path(__file__).parent.glob("releases/*"))
    names = ("models.Code", "inference.fit_cell", "validation.packet_errors", "decoded_bits")
    assert all(x in recorded for x in (*names, "--payload-bits=", "--no-memory", "throughput"))
