"""Promises about the package as a whole."""

import ast
import doctest
import graphlib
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
LAYERS = [
    "_core",
    "_matrices",
    "domains",
    "data",
    "datasets",
    "bases",
    "summaries",
    "distances",
    "parameters",
    "structures",
]
LAYERS += ["distributions", "terms", "models", "inference", "kernels", "diagnostics"]
FOLDERS = {name: ROOT / name if (ROOT / name).is_dir() else ROOT / "ppmodels" / name for name in LAYERS}
FILES = [(layer, path) for layer, folder in FOLDERS.items() for path in sorted(folder.rglob("*.py"))]


def module_of(layer, path):
    return ".".join(["ppmodels", layer, *path.relative_to(FOLDERS[layer]).with_suffix("").parts])


def imports(path):
    """With those for typing, and those inside functions."""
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


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {module_of(layer, path).rpartition(".")[0] for layer, path in FILES} <= set(listed)


def test_every_dependency_has_a_floor_that_the_development_pins_meet():
    pinned = re.findall(r"^([\w-]+)==([\d.]+)", (ROOT / "constraints.txt").read_text(), re.M)
    lowest = dict(pin.split("==") for pin in floors())
    assert lowest.keys() <= {name for name, _ in pinned}
    assert all(Version(version) >= Version(lowest[name]) for name, version in pinned if name in lowest)


def test_import_and_fit_leave_global_state_and_heavy_modules_alone():
    program = """
import sys, jax, ppmodels as pp
assert not {"arviz", "matplotlib", "numba", "dynamax", "scipy.optimize", "scipy.ndimage"} & set(sys.modules)
fit = pp.fit(pp.Poisson(), pp.datasets.coal(), "mle")
assert fit.params["rate"].dtype == "float64" and jax.numpy.ones(1).dtype == "float32"
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def modules_with_examples():
    """Those that fit a model are slow, since each compiles its own."""
    for layer, path in FILES:
        if examples := re.findall(r">>> .*", path.read_text()):
            marks = pytest.mark.slow if any("fit(" in line for line in examples) else ()
            yield pytest.param(module_of(layer, path), marks=marks)


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstring_examples(name):
    module = importlib.import_module(name)
    result = doctest.testmod(module, extraglobs={"pp": pp, "np": np, "dist": dist})
    assert result.attempted and not result.failed


def test_every_public_member_of_a_fit_has_an_example():
    assert not [name for name in vars(pp.Fit) if name[0] != "_" and ">>>" not in getattr(pp.Fit, name).__doc__]


def test_no_circle_of_imports_runs_between_folders():
    """A package's ``__init__`` only gathers names, so what it imports does not count."""
    modules = {module_of(layer, path): path for layer, path in FILES if path.name != "__init__.py"}
    needs = {}
    for module, path in modules.items():
        used = {each for name in imports(path) for each in (name, name.rpartition(".")[0]) if each in modules}
        folder = module.rpartition(".")[0]
        needs.setdefault(folder, set()).update({each.rpartition(".")[0] for each in used} - {folder})
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) > 40
