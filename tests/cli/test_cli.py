import argparse
import json
import re
from pathlib import Path

import numpy as np
import pytest

import ppmodels as pp
from ppmodels.cli import main

RIDGECREST = Path(pp.datasets.__file__).parent / "files" / "ridgecrest.csv"


def test_the_main_job(tmp_path, capsys):
    window = ["--window", "2019-07-06T03:20", "2019-07-13T03:20"]
    status = main(["fit", str(RIDGECREST), *window, "--model", "poisson", "--model", "hawkes", "--out", str(tmp_path)])
    printed, page = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    assert status == 0 and "branching_ratio" in printed and "REJECTED" in printed
    assert "hawkes beats poisson" in printed and "hawkes beats poisson" in page
    sources = re.findall(r'(?:src|href)="(.{22})', page)
    assert len(sources) >= 6 and set(sources) == {"data:image/png;base64,"}


def test_text_from_the_user_stays_text(tmp_path):
    path = tmp_path / "<i>.csv"
    path.write_text("time,cell\n" + "".join(f"{k / 10},<b>$\\x{k % 2}$\n" for k in range(50)))
    options = ["--channel", "cell", "--model", "poisson", "--unit", "<u>$", "--out", str(tmp_path)]
    assert main(["fit", str(path), "--window", "0", "5", *options]) == 0
    page = (tmp_path / "report.html").read_text()
    assert not re.search("<[biu]>", page) and "&lt;b&gt;" in page and "&lt;i&gt;" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", "--window", "0", "1"], "absent.csv"),
        ([str(RIDGECREST), "--window", "0", "7"], "window is in numbers"),
        ([str(RIDGECREST), "--window", "2019-07-07", "2019-07-14"], "2019-07-06T03:22:35.630000 lies outside"),
        ([str(RIDGECREST), "--window", "2019-07-06", "2019-07-14", "--method", "em"], "poisson has no method em"),
        (
            [str(RIDGECREST), "--window", "-120", "-110", "30", "40"],
            "Give --project to work in kilometres, or --no-project",
        ),
        ([str(RIDGECREST), "--window", "0", "1", "2"], "X0 X1 Y0 Y1"),
        ([str(RIDGECREST), "--window", "0", "1", "--model", "strauss"], "strauss is for patterns"),
        ([str(RIDGECREST), "--window", "0", "1", "--model", "glm"], "glm needs --lags"),
        ([str(RIDGECREST), "--window", "0", "1", "--model", "space-hawkes"], "space-hawkes needs --region"),
        ([str(RIDGECREST), "--window", "0", "1", "--region", "0", "1"], "--region takes X0 X1 Y0 Y1"),
        ([str(RIDGECREST), "--window", "0", "1", "--project"], "Give --region if they have places"),
        ([str(RIDGECREST), "--window", "0", "1", "--taper"], "--taper is for --model etas"),
        ([str(RIDGECREST), "--window", "0", "1", "0", "1", "--network"], "takes a file of lines"),
        ([str(RIDGECREST.with_name("cells.csv")), "--window", "0", "1"], "Name it with --time."),
    ],
)
def test_mistakes_get_a_message_and_status_2(arguments, message, capsys):
    assert main(["fit", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_no_events_give_no_winner(tmp_path, capsys):
    (tmp_path / "empty.csv").write_text("time\n")
    assert main(["fit", str(tmp_path / "empty.csv"), "--window", "0", "50"]) == 0
    assert "too close to call" in capsys.readouterr().out


def test_a_pattern_as_json_saved_and_shown_again(tmp_path, capsys):
    trees, window = RIDGECREST.with_name("swedishpines.csv"), ["--window", "0", "96", "0", "100"]
    models = ["--model", "poisson", "--model", "hardcore", "--radius", "2"]
    assert main(["fit", str(trees), *window, *models, "--json", "--save", "--out", str(tmp_path)]) == 0
    first = json.loads(capsys.readouterr().out)
    assert first["comparison"] is None and first["fits"]["poisson"]["checks"]["envelope"]["rejected"]
    assert main(["show", str(tmp_path / "poisson.nc"), str(tmp_path / "hardcore.nc"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fits"] == first["fits"]


def test_every_family_has_a_name():
    from ppmodels.cli._models import MODELS

    given = argparse.Namespace(
        radius=1.0,
        lags=1.0,
        groups=2,
        saturation=2.0,
        state_dim=2,
        bin_width=1.0,
        covariates=None,
        smooth=None,
        factor=None,
        group=None,
        field=None,
        threshold=None,
        taper=None,
        missed=None,
        intervals=None,
    )
    made = {type(entry.make(given)).__name__ for entry in MODELS.values()}
    take_objects = {"NeymanScott", "Marked", "MultitypeStrauss"}
    assert set(pp.models.__all__) - made == {"Model", "StateSpaceModel"} | take_objects


def test_terms_from_a_covariate_file_and_attribute_columns(tmp_path, capsys):
    t = np.linspace(0, 20, 201)
    light = pp.Signal(t, np.sin(t))
    np.savetxt(tmp_path / "light.txt", np.column_stack([t, light.values]), header="time light")
    trials = [
        pp.Poisson(lambda t, k=k: np.exp(1 + 0.7 * light(t) + 0.5 * (k % 2)))
        .simulate({}, (0, 20), k)
        .with_attributes(side=["left", "right"][k % 2])
        for k in range(6)
    ]
    rows = [f"{time},{k},{each.attributes['side']}\n" for k, each in enumerate(trials) for time in each.times]
    (tmp_path / "spikes.csv").write_text("time,trial,side\n" + "".join(rows))
    arguments = ["fit", str(tmp_path / "spikes.csv"), "--window", "0", "20", "--replicate", "trial"]
    arguments += ["--attribute", "side", "--covariate", str(tmp_path / "light.txt"), "--model", "additive"]
    assert main([*arguments, "--method", "mle", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["fits"]["additive"]
    by_hand = pp.fit(pp.Additive({"side": pp.terms.Factor("side"), "light": pp.terms.Linear(light)}), trials, "mle")
    assert found["log_likelihood"] == pytest.approx(by_hand.log_likelihood)
    assert main([*arguments, "--smooth", "heat"]) == 2
    assert "--smooth heat names no covariate" in capsys.readouterr().err


def test_signals_from_a_second_file(tmp_path, capsys):
    rng = np.random.default_rng(0)
    np.savetxt(tmp_path / "spikes.txt", rng.uniform(0, 60, 90))
    np.savetxt(tmp_path / "lfp.txt", np.column_stack([np.arange(120) / 2, rng.normal(size=120)]), header="time lfp")
    models = ["--model", "hybrid-lds", "--model", "gaussian-lds", "--state-dim", "1", "--bin-width", "1"]
    files = [str(tmp_path / "spikes.txt"), "--signals", str(tmp_path / "lfp.txt"), "--out", str(tmp_path)]
    assert main(["fit", *files, "--window", "0", "60", *models]) == 0
    assert capsys.readouterr().out.count("Signals:") == 2


def pictures_in(folder):
    return re.findall(r'alt="([^"]*)"', (folder / "report.html").read_text())


@pytest.mark.slow
def test_located_events_get_maps(tmp_path, capsys):
    where = ["--region", "-118.2", "-117.1", "35.3", "36.4", "--project", "--outside", "drop"]
    when = ["--window", "2019-07-10", "2019-07-13"]
    assert main(["fit", str(RIDGECREST), *when, *where, "--out", str(tmp_path)]) == 0
    assert "space-hawkes beats poisson" in capsys.readouterr().out
    assert "Background events" in pictures_in(tmp_path) and "Rate map" not in pictures_in(tmp_path)
    varying = ["--model", "additive", "--smooth", "x"]
    assert main(["fit", str(RIDGECREST), *when, *where, *varying, "--out", str(tmp_path)]) == 0
    assert "Rate map" in pictures_in(tmp_path)


@pytest.mark.slow
def test_points_on_streets(tmp_path, capsys):
    lines = [[[10, 45], [10.02, 45]], [[10.01, 44.99], [10.01, 45.01]]]
    (tmp_path / "streets.geojson").write_text(json.dumps({"type": "MultiLineString", "coordinates": lines}))
    east = np.random.default_rng(0).uniform(10, 10.02, 30)
    (tmp_path / "crimes.csv").write_text("lon,lat\n" + "".join(f"{x},45.00002\n" for x in east))
    window = ["--window", str(tmp_path / "streets.geojson"), "--network", "join", "--snap", "0.01", "--project"]
    options = ["--model", "poisson", "--method", "mle", "--json", "--out", str(tmp_path)]
    assert main(["fit", str(tmp_path / "crimes.csv"), *window, *options]) == 0
    # The lines are 1.577 and 2.223 km long.
    rate = json.loads(capsys.readouterr().out)["fits"]["poisson"]["summary"]["rate"]
    assert next(iter(rate.values())) == pytest.approx(30 / 3.8, rel=0.01)


@pytest.mark.slow
def test_the_report_shows_states_and_terms(tmp_path):
    coal = ["fit", str(RIDGECREST.with_name("coal.csv")), "--window", "1851", "1963", "--time", "0"]
    assert main([*coal, "--model", "change-point", "--model", "additive", "--smooth", "t", "--out", str(tmp_path)]) == 0
    assert {"Hidden states", "Effect of t"} <= set(pictures_in(tmp_path))
