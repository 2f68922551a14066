"""Whatever was released keeps working. The record is never made again from later code."""

import json
from pathlib import Path

import pytest

import ppmodels as pp

import interface

RELEASED = json.loads(Path(__file__).with_name("released_interface.json").read_text())


@pytest.mark.parametrize("section", RELEASED)
def test_the_released_interface_holds(section):
    assert interface.breaks(RELEASED[section], interface.SECTIONS[section]()) == []


def test_removals_are_noticed(monkeypatch):
    monkeypatch.delattr(pp.Fit, "to_arviz")
    monkeypatch.setattr(pp.summaries, "__all__", [name for name in pp.summaries.__all__ if name != "l_function"])
    monkeypatch.setattr(pp.datasets, "coal", lambda year: None)
    assert set(interface.breaks(RELEASED["names"], interface.names())) >= {
        "pp.Fit.to_arviz is gone",
        "pp.summaries.l_function is gone",
        "pp.datasets.coal: year is new, and has no default",
    }


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, []),
        (lambda a=0, b=1, c=2: None, []),
        (lambda a, b=1: None, ["c is gone"]),
        (lambda a, new=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b has become KEYWORD_ONLY"]),
        (lambda a, b=1, *, c=3: None, ["the default of c was 2, and is 3"]),
    ],
)
def test_arguments_may_only_be_added(changed, faults):
    old = interface.arguments(lambda a, b=1, *, c=2: None)
    assert list(interface.argument_breaks(old, interface.arguments(changed))) == faults
