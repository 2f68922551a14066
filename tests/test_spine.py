"""Backends and diagnostics know models through the base classes alone. An engine knows its own family."""

import ast
from pathlib import Path

import pytest

import ppmodels as pp

from zoo import WITH_LIKELIHOOD, WITHOUT_LIKELIHOOD, case

ROOT = Path(__file__).parents[1]
CALLERS = [path for folder in ("inference", "diagnostics") for path in sorted((ROOT / folder).rglob("*.py"))]
CALLERS = [path for path in CALLERS if path.parts[len(ROOT.parts) + 1] not in ("engines", "gaussian")]
CONTRACTS = {"Model", "PointProcess", "Term"}


def classes_in(*folders):
    paths = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ClassDef)]


def members(classes):
    """Whatever a class defines, assigns or sets by keyword."""
    names = set()
    for node in (node for each in classes for node in ast.walk(each)):
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.add(node.id if isinstance(node, ast.Name) else node.attr)
        elif isinstance(node, ast.keyword) and node.arg:
            names.add(node.arg)
    return names


def descendants():
    classes = classes_in("ppmodels/models", "ppmodels/distributions", "ppmodels/terms")
    found = set(CONTRACTS)
    for _ in classes:
        found |= {each.name for each in classes if found & set(map(ast.unparse, each.bases))}
    return [each for each in classes if each.name in found]


# What a fit shows of a term may depend on its kind.
TERMS = {each.name for each in classes_in("ppmodels/terms")}
FAMILIES = {each.name for each in descendants()} - CONTRACTS - TERMS - set(pp.summaries.__all__)
MEMBERS = members(descendants()) | {"_recipe"}
BASES = [each for each in descendants() if each.name in CONTRACTS]
OWN_STATE = {"_priors", "_given", "_defaults", "_inherited", "_constants", "_source"}
HOOKS = members(BASES) - OWN_STATE
# A name that a record, a fit or a result has too is judged by what it is asked of.
SHARED = members(classes_in("ppmodels/data", "ppmodels/_core", "inference", "diagnostics")) - {"_recipe"}
HOLDERS = ("model", "process", "processes[0]", "predictor", "term", "['fn']")


def parameter_names():
    names = {"parents", "live"}
    for name in WITH_LIKELIHOOD | WITHOUT_LIKELIHOOD:
        model, data = case(name)
        if isinstance(model, pp.models.Model):
            names |= {each.name for each in model.frozen(tuple(data) if isinstance(data, list) else (data,)).parameters}
    return names


def offences(source, parameters):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.startswith("__"):
            owner = ast.unparse(node.value)
            is_of_a_basis = node.attr == "_recipe" and owner == "value"
            if node.attr in HOOKS:
                continue
            if owner.endswith(HOLDERS) or (node.attr in MEMBERS - SHARED and not is_of_a_basis):
                yield f"uses the private {owner}.{node.attr}"
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("hasattr", "getattr"):
            owner, name = ast.unparse(node.args[0]), node.args[1]
            if isinstance(name, ast.Constant) and (owner.endswith(HOLDERS) or name.value in MEMBERS - SHARED):
                yield f"asks whether {owner} has {name.value}"
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            for name in FAMILIES & set(ast.unparse(node.args[1]).replace(".", " ").replace("|", " ").split()):
                yield f"switches on {name}"
        if isinstance(node, ast.ImportFrom):
            for name in FAMILIES & {each.name for each in node.names} - {"FunctionModel"}:
                yield f"imports {name}"
        for key, table in keys_and_tables(node):
            is_of_parameters = any(word in table for word in ("params", "draws", "fixed", "priors"))
            if is_of_parameters and isinstance(key, ast.Constant) and key.value in parameters:
                yield f"names the parameter {key.value}"


def keys_and_tables(node):
    if isinstance(node, ast.Subscript):
        yield node.slice, ast.unparse(node.value)
    if isinstance(node, ast.Compare):
        yield node.left, ast.unparse(node.comparators[0])
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr == "get" and node.args:
        yield node.args[0], ast.unparse(node.func.value)


def test_no_caller_reaches_past_the_contracts():
    assert len(CALLERS) > 80
    parameters = parameter_names()
    found = [f"{path.name} {text}" for path in CALLERS for text in offences(path.read_text(), parameters)]
    assert not found


@pytest.mark.parametrize(
    "line",
    [
        "job.model._priors",
        "each._design",
        "hasattr(model, 'anything')",
        "getattr(found, 'magnitudes', None)",
        "isinstance(fit.model, pp.Hawkes | Other)",
        "from ppmodels.distributions import PoissonProcess",
        "'parents' in fit.draws",
        "flat_draws(fit).get('blocks')",
        "fit.params['activity']",
    ],
)
def test_the_reading_finds_each_kind_of_offence(line):
    assert list(offences(line, {"parents", "blocks", "activity"}))


def test_the_contracts_are_small():
    bases = pp.models.Model, pp.distributions.PointProcess, pp.terms.Term
    public = [name for base in bases for name in {*vars(base), *base.__annotations__} if not name.startswith("_")]
    assert len(public) <= 60
    kinds = [getattr(pp.structures, name) for name in pp.structures.__all__]
    assert sum(issubclass(kind, pp.structures.Structure) for kind in kinds) <= 5
