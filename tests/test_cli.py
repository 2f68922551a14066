import re
from pathlib import Path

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
    ],
)
def test_mistakes_get_a_message_and_status_2(arguments, message, capsys):
    assert main(["fit", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_no_events_give_no_winner(tmp_path, capsys):
    (tmp_path / "empty.csv").write_text("time\n")
    assert main(["fit", str(tmp_path / "empty.csv"), "--window", "0", "50"]) == 0
    assert "too close to call" in capsys.readouterr().out
