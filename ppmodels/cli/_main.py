"""Arguments, output and exit codes of the command line."""

import argparse
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import ppmodels as pp
from ppmodels.diagnostics._ranking import conclusion
from ppmodels.diagnostics._report import render
from ppmodels.inference._summary import format_number

MODELS: dict[str, Callable[[], Any]] = {
    "poisson": pp.Poisson,
    "trend": lambda: pp.Poisson(pp.bases.Polynomial(1)),
    "spline": lambda: pp.Poisson(pp.bases.BSpline(8)),
    "lgcp": pp.LGCP,
    "hawkes": pp.Hawkes,
    "etas": pp.ETAS,
}

_EPILOG = """\
models:
  poisson  a constant rate
  trend    a rate that rises or falls exponentially
  spline   a smooth rate, from 8 cubic B-splines
  lgcp     a smooth rate, whose smoothness is learned
  hawkes   events that trigger more events
  etas     aftershocks, by magnitude; needs --mark

exit status:
  0 done    2 a mistake in the arguments or the file    3 done, but a fit did not converge

example:
  ppmodels fit quakes.csv --window 2019-07-06T03:20 2019-07-13T03:20 --model poisson --model hawkes --out results
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return _fit(arguments)
        except (ValueError, OSError) as error:
            print(f"ppmodels: error: {_as_flags(str(error))}", file=sys.stderr)
            return 2


def _as_flags(message: str) -> str:
    """The library's messages name keyword arguments, which are flags here."""
    message = re.sub(r"Use events\.channel\(name\).*", "Leave out --channel to pool them.", message)
    return re.sub(r"\b(time|encoding|decimal)=", r"--\1 ", message).replace("--time .", "--time.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ppmodels", description="Bayesian point processes.")
    parser.add_argument("--version", action="version", version=pp.__version__)
    fit = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "fit",
        help="fit, check and compare models of the events in a file",
        description="Fit, check and compare models of the events in a file.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = fit.add_argument
    add("file", type=Path, help="delimited text with one row for each event")
    add("--window", nargs=2, required=True, type=_time, metavar=("START", "END"),
        help="when observation began and ended: numbers, or ISO 8601 datetimes")  # fmt: skip
    add("--model", action="append", choices=MODELS, help="repeat for several (default: poisson and hawkes)")
    add("--method", choices=["laplace", "mle", "em", "mcmc", "svi"], help="for every model (default: each model's own)")
    add("--out", type=Path, metavar="DIR", help="write DIR/report.html")
    add("--time", metavar="COLUMN", help="the column of times, if that is not plain from its name")
    add("--channel", metavar="COLUMN", help="the column of channel labels")
    add("--mark", dest="marks", metavar="COLUMN", help="the column of magnitudes, for etas")
    add("--unit", help="the unit of rates; for datetimes one of ms, s, min, h and D (the default)")
    add("--encoding", help="of the file, if it is not UTF-8 and has no byte-order mark")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark, if the file leaves it open")
    add("--seed", type=int, default=0, help="the same seed gives the same output (default: 0)")
    return parser


def _time(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _fit(arguments: argparse.Namespace) -> int:
    reading = {name: getattr(arguments, name) for name in ("time", "channel", "marks", "unit", "encoding", "decimal")}
    data = pp.read_events(arguments.file, window=tuple(arguments.window), **reading)
    models = {name: MODELS[name]() for name in arguments.model or ["poisson", "hawkes"]}
    for name, model in models.items():
        if arguments.method not in (None, *model.methods):
            raise ValueError(f"{name} has no method {arguments.method}. It has {', '.join(model.methods)}.")
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
    fits, checks, comparison = {}, {}, None
    for name, model in models.items():
        fits[name] = pp.fit(model, data, arguments.method, seed=arguments.seed)
        checks[name] = pp.diagnostics.check(fits[name], seed=arguments.seed)
        print(f"== {name} ==\n{fits[name]!r}\n\n{checks[name]!r}\n", flush=True)
    if len(fits) > 1:
        comparison = pp.compare(fits)
        print(f"== comparison ({comparison.attrs['scheme']}) ==")
        print(f"{comparison.to_string(float_format=format_number)}\n\n{conclusion(comparison)}")
    if arguments.out:
        path = arguments.out / "report.html"
        path.write_text(render(f"Fits of {arguments.file.name}", fits, checks, comparison), encoding="utf-8")
        print(f"\nReport: {path}")
    return 0 if all(fit.converged for fit in fits.values()) else 3
