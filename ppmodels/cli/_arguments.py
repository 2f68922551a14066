"""The command line's arguments and help."""

import argparse
import re
from pathlib import Path
from typing import Any

import ppmodels as pp
from ppmodels.cli._models import FAMILIES, MODELS, flag

_STATUS = """\
exit status:
  0 done    2 a mistake in the arguments or the file    3 done, but a fit did not converge
"""
_EXAMPLES = """\
examples:
  ppmodels fit quakes.csv --window 2019-07-06T03:20 2019-07-13T03:20 --model poisson --model hawkes --out results
  ppmodels fit trees.xlsx --window 0 200 0 100 --model poisson --model thomas --json
  ppmodels fit quakes.csv --window 2019-07-06 2019-07-14 --region -118.2 -117.1 35.3 36.4 --project --mark mag \\
      --model etas --model space-etas
  ppmodels fit crimes.csv --window streets.geojson --network join --snap 0.02
"""
# The library's keyword arguments that are flags here.
_KEYWORDS = "time|encoding|decimal|sheet|timezone|dayfirst|project|x|y|z|replicate|channel|resolution|crs|outside|snap"
_SWITCHES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "project=True": "--project",
    "project=False": "--no-project",
}


def in_flags(message: str) -> str:
    """The library's messages name keyword arguments and methods."""
    message = re.sub(r"Use events\.channel\(name\).*", "Leave out --channel to pool them.", message)
    message = re.sub(
        r"(?:Use of_type|Fit each on its own,) or (?:use \.)?pooled.*",
        "Leave out --channel or --type to pool them.",
        message,
    )
    message = message.replace("join_crossings=True to join them, or False", "--network join to join them, or bridge")
    message = re.sub(r"limits=\{'(\w+)': \['(\w+)'\]\}", r"--only \1 \2", message)
    message = re.sub(rf"\b({_KEYWORDS})=(?:'([^']*)'|\"([^\"]*)\"|(?=\d))", r"--\1 \2\3", message)
    return re.sub(rf"\b({_KEYWORDS})=(True|False)?", lambda found: _SWITCHES.get(found[0], f"--{found[1]}"), message)


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _column(text: str) -> Any:
    return int(text) if text.isdigit() else text


def _model_help() -> str:
    lines = ["models:"]
    for name, entry in MODELS.items():
        needs = f"; needs {' and '.join(map(flag, entry.needs))}" * bool(entry.needs)
        lines.append(f"  {name:<15}{' or '.join(entry.kinds):<20}{entry.words}{needs}")
    return "\n".join(lines) + "\n"


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(prog="ppmodels", description="Bayesian point processes.")
    main.add_argument("--version", action="version", version=pp.__version__)
    commands = main.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def command(name: str, words: str, epilog: str) -> argparse.ArgumentParser:
        style = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name, help=words, description=f"{words.capitalize()}.", epilog=epilog, formatter_class=style
        )

    fit = command(
        "fit",
        "fit, check and compare models of the events or points in a file",
        "\n".join([_model_help(), _STATUS, _EXAMPLES]),
    )
    show = command("show", "check and compare saved fits", _STATUS)
    show.add_argument("files", nargs="+", type=Path, metavar="FIT", help="a file from --save or fit.save")

    add = fit.add_argument
    add(
        "file", type=Path, help="a table of events or points: text, xlsx, Parquet, QuakeML, NWB, Phy, .mat, .npy or GIS"
    )
    add(
        "--window",
        nargs="+",
        required=True,
        type=_number_or_text,
        metavar="END",
        help="START END as numbers, ISO 8601 datetimes or columns; for a pattern X0 X1 Y0 Y1, or a file of polygons",
    )
    add(
        "--region",
        nargs="+",
        type=_number_or_text,
        metavar="END",
        help="of events that have places: X0 X1 Y0 Y1, or a file of polygons",
    )
    add(
        "--network",
        nargs="?",
        const="unsaid",
        choices=("join", "bridge", "unsaid"),
        metavar="{join,bridge}",
        help="the file of --window holds the lines that the points lie on; say what lines do where they cross",
    )
    add(
        "--model",
        action="append",
        choices=MODELS,
        metavar="NAME",
        help="repeat for several (default: poisson, and hawkes or lgcp)",
    )
    add(
        "--method",
        choices=["laplace", "mle", "em", "mcmc", "svi", "composite", "contrast"],
        help="for every model (default: each model's own)",
    )
    add("--save", action="store_true", help="also write each fit to DIR/NAME.nc; needs --out")

    add = fit.add_argument_group("columns, by name or by position from 0").add_argument
    add(
        "--time", nargs="+", type=_column, metavar="COLUMN", help="of the times, of date and time, or of year to second"
    )
    add("--channel", type=_column, metavar="COLUMN", help="of the events' labels")
    for axis in "xyz":
        add(f"--{axis}", type=_column, metavar="COLUMN", help=f"of the points' {axis}")
    add("--type", type=_column, metavar="COLUMN", help="of the points' labels")
    add("--mark", dest="marks", type=_column, metavar="COLUMN", help="of the magnitudes, for etas")
    add("--replicate", type=_column, metavar="COLUMN", help="of the ids of separate records")
    add("--status", type=_column, metavar="COLUMN", help="that is 0 in rows with no event")

    add = fit.add_argument_group("covariates; repeat for several").add_argument
    add("--attribute", dest="attributes", action="append", metavar="COLUMN", help="with one value in each record")
    add("--raster", dest="rasters", action="append", type=Path, metavar="FILE", help="a GeoTIFF or an ASCII grid")
    add(
        "--covariate",
        dest="tables",
        action="append",
        type=Path,
        metavar="FILE",
        help="a column of times and one for each covariate",
    )

    add = fit.add_argument_group("terms of additive, by a covariate's name; any other covariate is linear").add_argument
    add("--smooth", action="append", metavar="NAME", help="a curve; NAME may also be t, x or y")
    add("--factor", action="append", metavar="NAME", help="numbers that are labels; text is a factor anyway")
    add("--group", action="append", metavar="NAME", help="an intercept for each label, partly pooled")
    add("--field", action="store_true", default=None, help="a Gaussian field over the window")

    add = fit.add_argument_group("what was observed, and which rows to keep").add_argument
    add(
        "--gap",
        dest="gaps",
        action="append",
        nargs=2,
        type=_number_or_text,
        metavar=("START", "END"),
        help="a time that nobody watched",
    )
    add("--resolution", type=_number_or_text, metavar="STEP", help="that the times were rounded down to, as 0.5 or 1s")
    add("--outside", choices=("error", "drop"), default="error", help="what becomes of rows outside the window")
    add(
        "--limit",
        dest="limits",
        action="append",
        nargs=3,
        metavar=("COLUMN", "LOW", "HIGH"),
        help="keep a range; an end may be none",
    )
    add("--only", action="append", nargs="+", metavar=("COLUMN", "LABEL"), help="keep the rows with some labels")

    add, switch = fit.add_argument_group("reading").add_argument, argparse.BooleanOptionalAction
    add("--unit", help="the unit of rates; for datetimes one of ms, s, min, h and D (the default)")
    add("--dayfirst", action=switch, help="whether 01/02/2020 is in February, if the file leaves it open")
    add("--timezone", metavar="ZONE", help="of datetimes that name none (default: UTC)")
    add("--project", action=switch, help="whether to turn longitude and latitude into kilometres")
    add("--encoding", help="for a legacy code page other than cp1252")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark, if the file leaves it open")
    add("--snap", type=float, metavar="DISTANCE", help="how far a point may be moved onto the network")
    add("--crs", help="the points' coordinate system, such as EPSG:32633, if the file does not say")
    add("--sheet", help="the sheet, layer, array or zipped file, if there are several")

    add = fit.add_argument_group("settings of some models, in the unit of the data").add_argument
    add("--radius", type=float, help="of the interaction")
    add("--saturation", type=float, metavar="N", help="the most neighbours that a point counts")
    add("--threshold", type=float, metavar="MAGNITUDE", help="of completeness, for etas (default: the least)")
    add("--taper", action="store_true", default=None, help="for etas, end the Omori law's tail exponentially")
    add("--missed", action="store_true", default=None, help="for etas, allow for shocks missed after larger ones")
    add("--intervals", choices=FAMILIES, metavar="FAMILY", help=f"of renewal: {', '.join(FAMILIES)} (default: gamma)")
    add("--lags", type=float, metavar="LONGEST", help="how far back the filters reach")
    add("--groups", type=int, metavar="N", help="the number of groups of channels")
    add(
        "--bin-width",
        type=_number_or_text,
        metavar="WIDTH",
        help="of one step of the state; for datetimes also as in 1h",
    )
    add("--state-dim", type=int, default=2, metavar="N", help="the number of states (default: 2)")
    add(
        "--signals",
        type=Path,
        metavar="FILE",
        help="a column of times and one for each signal, which is averaged in the bins",
    )

    for each in (fit, show):
        each.add_argument("--out", type=Path, metavar="DIR", help="write DIR/report.html")
        each.add_argument("--json", action="store_true", help="print one JSON object in place of the text")
        each.add_argument("--seed", type=int, default=0, help="the same seed gives the same output (default: 0)")
    return main
