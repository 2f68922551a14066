"""The code in the README and the manual runs. So does that of version 0.1.0, but for the changelog's breaks."""

import ast
import itertools
import re
import shlex
from pathlib import Path

import pytest

import ppmodels as pp
from ppmodels.cli._arguments import parser

ROOT = Path(__file__).parents[1]
TODAY = {page.name: page.read_text() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
_, *_SECTIONS = re.split(r"(?m)^## (\S+\.md)$", Path(__file__).with_name("released_manual.md").read_text())
RELEASED = dict(zip(_SECTIONS[::2], _SECTIONS[1::2], strict=True))
# Released blocks that are refused, by page and number from 1: the break, in the changelog's words.
BREAKS: dict[tuple[str, int], str] = {}


def blocks_of(text, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def run_both(page, today, released, breaks):
    """Run both versions of a page, and give the names that they leave. The blocks that both open with run once."""

    def is_same(pair):
        return ast.dump(ast.parse(pair[0])) == ast.dump(ast.parse(pair[1]))

    def run(version, number, block):
        exec(compile(block, f"{page} of {version}, block {number}", "exec"), namespace)

    n_shared = len(list(itertools.takewhile(is_same, zip(today, released, strict=False))))
    namespace = {}
    for number, block in enumerate(today[:n_shared], 1):
        run("both versions", number, block)
    shared = dict(namespace)
    for number, block in enumerate(today[n_shared:], n_shared + 1):
        run("today", number, block)
    left_today = dict(namespace)
    # In place, since the functions of the shared blocks look their globals up here.
    namespace.clear()
    namespace.update(shared)
    for number, block in enumerate(released[n_shared:], n_shared + 1):
        if (page, number) in breaks:
            with pytest.raises(ValueError):
                run("0.1.0", number, block)
        else:
            run("0.1.0", number, block)
    return left_today | namespace


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in TODAY | RELEASED if blocks_of(TODAY.get(page, "") + RELEASED.get(page, ""))]
)
def test_the_code_of_today_and_of_the_release_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_both(page, blocks_of(TODAY.get(page, "")), blocks_of(RELEASED.get(page, "")), BREAKS)
    assert names["pp"] is pp


def test_a_released_block_fails_unless_its_break_is_listed():
    today, released = ["ran = [1]  # once", "new = 2"], ["ran = [1]", "ran.append(2)", "int('refused')"]
    assert run_both("page", today, released, {("page", 3): "a break"})["ran"] == [1, 2]
    with pytest.raises(ValueError, match="refused"):
        run_both("page", today, released, {})
    with pytest.raises(pytest.fail.Exception, match="DID NOT RAISE"):
        run_both("page", today, released, {("page", 2): "no break"})
    with pytest.raises(NameError, match="new"):
        run_both("page", today, ["ran = [1]", "new"], {})


def test_each_exempted_block_names_a_break_in_the_changelog():
    assert sum(len(blocks_of(text)) for text in RELEASED.values()) == 68
    for (page, number), words in BREAKS.items():
        assert blocks_of(RELEASED[page])[number - 1] not in blocks_of(TODAY.get(page, ""))
        assert words in " ".join((ROOT / "CHANGELOG.md").read_text().split())


@pytest.mark.parametrize("pages", [TODAY, RELEASED], ids=["today", "released"])
def test_the_command_lines_are_understood(pages):
    lines = "".join(block for text in pages.values() for block in blocks_of(text, "sh")).replace("\\\n", "")
    commands = [shlex.split(line)[1:] for line in lines.splitlines() if line.startswith("ppmodels ")]
    assert len(commands) >= 4 and all(parser().parse_args(command) for command in commands)
