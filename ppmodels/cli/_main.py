"""What the command line does, prints and returns."""

import argparse
import io
import json
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import ppmodels as pp
from ppmodels._core.disk import write_whole
from ppmodels.cli._arguments import in_flags, parser
from ppmodels.cli._data import covariates_of, data_for, labels_among, read
from ppmodels.cli._models import models_of, names_of
from ppmodels.diagnostics._report import compare_some, render
from ppmodels.diagnostics.comparison._ranking import conclusion
from ppmodels.inference.posterior._summary import format_number


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    given = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label need not fit the terminal's encoding
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {in_flags(str(message))}", file=sys.stderr)
        try:
            return _run(given)
        except (ValueError, OSError, MemoryError) as error:
            print(f"ppmodels: error: {in_flags(str(error)) or 'out of memory'}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130


def _fits(given: argparse.Namespace) -> Iterator[tuple[str, pp.Fit]]:
    if given.command == "show":
        alike = len({path.stem for path in given.files}) < len(given.files)
        yield from ((str(path) if alike else path.stem, pp.load(path)) for path in given.files)
        return
    if given.save and not given.out:
        raise ValueError("--save needs --out, the folder to write to.")
    given.covariates = covariates_of(given)
    names = names_of(given)
    data = read(given)
    given.labels = labels_among(given.covariates, data)
    models = models_of(names, given)
    inputs = {name: data_for(name, data, given) for name in models}
    for name, model in models.items():
        fit = pp.fit(model, inputs[name], given.method, seed=given.seed)
        if given.save:
            fit.save(given.out / f"{name}.nc")
        yield name, fit


def _run(given: argparse.Namespace) -> int:
    def say(text: str) -> None:
        if not given.json:
            print(text, flush=True)

    if given.seed < 0:
        raise ValueError(f"--seed must be 0 or more; got {given.seed}.")
    if given.out:
        given.out.mkdir(parents=True, exist_ok=True)
    fits, checks = {}, {}
    for name, fit in _fits(given):
        fits[name], checks[name] = fit, pp.diagnostics.check(fit, seed=given.seed)
        say(f"== {name} ==\n{fit!r}\n\n{checks[name]!r}\n")
    comparison, path = compare_some(fits, given.seed), given.out and given.out / "report.html"
    if comparison is not None:
        say(f"== comparison ==\n{comparison.to_string(float_format=format_number)}\n\n{conclusion(comparison)}")
    if len(fits) > 1 and (left := [name for name in fits if comparison is None or name not in comparison.index]):
        say(f"\nNot ranked, as no other model has a likelihood of the same data: {', '.join(left)}.")
    if path:
        title = f"Fits of {given.file.name}" if given.command == "fit" else "Saved fits"
        write_whole(path, render(title, fits, checks, comparison).encode())
        say(f"\nReport: {path}")
    if given.json:
        found: dict[str, Any] = {"fits": {name: _described(fit, checks[name]) for name, fit in fits.items()}}
        found["comparison"] = (
            None if comparison is None else {"scheme": comparison.attrs["scheme"], "table": comparison.to_dict("index")}
        )
        print(json.dumps(_finite(found | {"report": path and str(path)}), indent=2, allow_nan=False))
    return 0 if all(fit.converged for fit in fits.values()) else 3


def _described(fit: pp.Fit, checks: Any) -> dict[str, Any]:
    return {
        "model": repr(fit.model),
        **{name: getattr(fit, name) for name in ("method", "converged", "uncertainty", "log_likelihood", "notes")},
        "summary": fit.summary().to_dict("index"),
        "passed": checks.passed,
        "checks": {
            name: {key: getattr(each, key) for key in ("p_value", "rejected", "finding")}
            for name, each in checks.items()
        },
    }


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so those are null."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
