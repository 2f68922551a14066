"""Promises about the package as a whole."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from packaging.version import Version

import ppmodels as pp

from floors import floors

ROOT = Path(__file__).parents[1]
LAYERS = ["_core", "data", "datasets", "bases", "distributions", "models", "summaries", "distances"]
LAYERS += ["inference", "diagnostics"]
FOLDERS = {name: ROOT / name if (ROOT / name).is_dir() else ROOT / "ppmodels" / name for name in LAYERS}
FILES = [(layer, path) for layer, folder in FOLDERS.items() for path in sorted(folder.glob("*.py"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    assert len(FILES) > 30
    for layer, path in FILES:
        for name in imports(path):
            top, second, *_ = [*name.split("."), ""]
            if top == "ppmodels":
                assert second in LAYERS[: LAYERS.index(layer) + 1], f"{path} imports {name}"


def test_no_backend_names_a_model():
    concrete = set(pp.models.__all__) - {"Model"}
    for layer, path in FILES:
        if layer in ("inference", "diagnostics"):
            assert not concrete & {name.split(".")[-1] for name in imports(path)}, path


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {f"ppmodels.{layer}" for layer, _ in FILES} <= set(listed)


def test_every_dependency_has_a_floor_that_the_development_pins_meet():
    pinned = re.findall(r"^([\w-]+)==([\d.]+)", (ROOT / "constraints.txt").read_text(), re.M)
    lowest = dict(pin.split("==") for pin in floors())
    assert lowest.keys() <= {name for name, _ in pinned}
    assert all(Version(version) >= Version(lowest[name]) for name, version in pinned if name in lowest)


def test_import_and_fit_leave_global_state_and_heavy_modules_alone():
    program = """
import sys, jax, ppmodels as pp
assert not {"arviz", "matplotlib", "numba", "dynamax"} & set(sys.modules)
fit = pp.fit(pp.Poisson(), pp.datasets.coal(), "mle")
assert fit.params["rate"].dtype == "float64" and jax.numpy.ones(1).dtype == "float32"
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize(
    "name", [f"ppmodels.{layer}.{path.stem}" for layer, path in FILES if ">>>" in path.read_text()]
)
def test_docstring_examples(name):
    module = importlib.import_module(name)
    result = doctest.testmod(module, extraglobs={"pp": pp, "np": np, "dist": dist})
    assert result.attempted and not result.failed


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    namespace = {}
    exec(compile(code, page.name, "exec"), namespace)
    assert namespace["pp"] is pp
