"""A file is not taken on trust: it gives the fit that was saved, or a ValueError."""

import copy
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppmodels as pp
from ppmodels.data._replicates import difference

from twins import HAWKES, reloaded

FORMAT_1 = Path(__file__).parent / "format_1"
# More files of format 1, with its default priors for three channels. They are never made again.
RELEASED = Path(__file__).parent / "released"
EVENTS = pp.Events([1, 2, 4, 8], (0, 10))


def manifest_of(path):
    with h5py.File(path) as file:
        return json.loads(file["ppmodels/manifest"][()].tobytes())


def rewritten(path, folder, manifest=None, **draws):
    changed = shutil.copy(path, folder / "changed.nc")
    with h5py.File(changed, "a") as file:
        if manifest is not None:
            del file["ppmodels/manifest"]
            file["ppmodels/manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
        for name, change in draws.items():
            values = change(file["posterior"][name][()])
            del file["posterior"][name]
            file["posterior"][name] = values
    return changed


def put(node, key, value):
    """Set an entry of a saved dict."""
    node["items"] = [pair for pair in node["items"] if pair[0] != key] + [[key, value]]


def array(values, dtype="<f8"):
    return {"is": "array", "dtype": dtype, "shape": list(np.shape(values)), "items": np.ravel(values).tolist()}


def saved_tuple(*items):
    return {"is": "tuple", "items": list(items)}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    pp.Fit.from_params(pp.Hawkes(), EVENTS, HAWKES).save(path, log_likelihood=False)
    return path


@pytest.mark.parametrize("name", ["hawkes_network", "hawkes_mle", "hawkes_prior"])
def test_a_released_hawkes_fit_keeps_the_priors_that_it_had(name, tmp_path):
    path = RELEASED / f"{name}.nc"
    stored = manifest_of(path)["model"]["defaults"]
    fit = pp.load(path)
    for each in (fit, reloaded(fit, tmp_path)):
        assert each.priors.keys() == stored.keys() == {"baseline", "branching_ratio", "decay"}
        for parameter, node in stored.items():
            assert type(each.priors[parameter]).__name__ == node["class"]
            for argument, value in node["arguments"].items():
                assert np.ravel(getattr(each.priors[parameter], argument)).tolist() == value["items"]


def field(name, value):
    return lambda manifest: put(manifest["data"]["fields"], name, value)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (field("times", array([1, 2, 4, 11])), "outside the window"),
        (field("times", array([2, 1, 4, 8])), "out of order"),
        (field("times", array([1, 2, np.nan, 8])), "nan at position 2"),
        (field("times", array([1, 2, 4.5, 8])), "log-likelihood"),
        (field("window", saved_tuple(10, 0)), "window"),
        (field("codes", array([0, 0, 5, 0], "<i4")), "not declared"),
        (field("times", array(["1"] * 4, "<U500000000")), "cannot hold"),
        (lambda manifest: put(manifest["params"], "decay", array(-1.0)), "decay must be above 0"),
        (lambda manifest: put(manifest["params"], "decay", array([1.0, 1.0])), "shape"),
        (lambda manifest: put(manifest["params"], "decay", array(1.1)), "log-likelihood"),
        (lambda manifest: manifest.update(log_likelihood=-3.0), "log-likelihood"),
        (lambda manifest: manifest.update(log_likelihood=None, witness=None), "missing"),
        (lambda manifest: manifest.update(method="eval"), "Unknown method"),
        (lambda manifest: put(manifest["options"], "checkpoint", "elsewhere.npz"), "checkpoint"),
        (lambda manifest: put(manifest["model"]["arguments"], "n_exponentials", 10**9), "larger than"),
        (lambda manifest: put(manifest["model"]["resolution"]["fields"], "halvings", 99), "finer"),
        (lambda manifest: manifest["model"].update({"class": "BSpline"}), "BSpline"),
    ],
)
def test_what_is_wrong_is_named(saved, change, words, tmp_path):
    manifest = manifest_of(saved)
    change(manifest)
    with pytest.raises(ValueError, match=words):
        pp.load(rewritten(saved, tmp_path, manifest))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (np.negative, "above 0"),
        (lambda v: v * np.nan, "got nan"),
        (lambda v: v[..., None], "shape"),
        (np.sqrt, "saved"),
    ],
)
def test_draws_are_checked(change, words, tmp_path):
    pp.Fit.from_params(pp.Hawkes(), EVENTS, HAWKES | {"decay": 4}).save(tmp_path / "fit.nc", log_likelihood=False)
    with pytest.raises(ValueError, match=words):
        pp.load(rewritten(tmp_path / "fit.nc", tmp_path, decay=change))


def test_knots_that_come_out_differently_are_noticed(monkeypatch, coal, tmp_path):
    fit = pp.Fit.from_params(pp.Poisson(pp.bases.BSpline(5)), coal, {"weights": [1, 0, 1, -1, 0]})
    manifest = manifest_of(reloaded(fit, tmp_path) and tmp_path / "fit.nc") | {"witness": None}
    older = rewritten(tmp_path / "fit.nc", tmp_path, manifest)
    over = pp.bases.BSpline.over
    monkeypatch.setattr(pp.bases.BSpline, "over", lambda basis, _: over(basis, (1800.0, 2000.0)))
    with pytest.raises(ValueError, match="does not give back the fit"):
        pp.load(older)


def test_the_limits_hold():
    usual = pp.limits().bins
    try:
        pp.limits(bins=5)
        with pytest.raises(ValueError, match="limit of 5"):
            pp.load(FORMAT_1 / "poisson_lds.nc")
    finally:
        pp.limits(bins=usual)


def test_a_model_with_no_likelihood_is_checked_too(tmp_path):
    def model(width=1.0, slope=1.0):
        return pp.NeymanScott(dist.Gamma(2.0, 1 / width), {"x": lambda x, y: slope * x})

    params = {"parent_rate": 10, "mean_offspring": 5, "scale": 0.02, "coef": [0.5]}
    assert reloaded(pp.Fit.from_params(model(), pp.datasets.redwood(), params), tmp_path, model())
    with pytest.raises(ValueError, match="not the model"):
        pp.load(tmp_path / "fit.nc", model(slope=2.0))


def test_a_function_that_rescales_its_likelihood_loads(tmp_path):
    def tempered(events):
        rate = numpyro.sample("rate", dist.Exponential())
        with numpyro.handlers.scale(scale=0.5):
            numpyro.sample("events", pp.distributions.PoissonProcess(rate), obs=events)

    fit = pp.fit(tempered, EVENTS, "mle", num_samples=2)
    assert reloaded(fit, tmp_path, tempered).log_likelihood == fit.log_likelihood


def test_a_file_cannot_put_your_code_to_its_own_use(saved, tmp_path):
    calls = []

    def own(*args, **kwargs):
        calls.append((args, kwargs))

    gap = {"is": "gap", "path": "model"}
    original = manifest_of(saved)["model"]
    for node in [
        original | {"class": gap, "arguments": {"is": "dict", "items": [["path", "anything"]]}},
        original | {"class": "NeymanScott", "arguments": {"is": "dict", "items": [["kernel", gap]]}},
        original | {"class": "Poisson", "arguments": {"is": "dict", "items": [["intensity", gap]]}},
        {"is": "model", "class": gap, "source": "anything", "resolution": original["resolution"]},
        {"is": "model", "class": gap, "resolution": original["resolution"]},
    ]:
        with pytest.raises(ValueError, match="damaged"):
            pp.load(rewritten(saved, tmp_path, manifest_of(saved) | {"model": node, "gaps": ["model"]}), own)
    assert not calls


def test_your_own_class_gets_your_own_arguments(tmp_path):
    notes = []

    class Noted(pp.Poisson):
        def __init__(self, note, priors=None):
            notes.append(note)
            super().__init__(priors=priors)

    fit = pp.Fit.from_params(Noted("mine", {"rate": dist.Exponential(3.0)}), EVENTS, {"rate": 1})
    assert reloaded(fit, tmp_path, Noted("mine")).priors["rate"].rate == 3
    manifest = manifest_of(tmp_path / "fit.nc")
    put(manifest["model"]["arguments"], "note", "the file's")
    pp.load(rewritten(tmp_path / "fit.nc", tmp_path, manifest), Noted("mine"))
    assert set(notes) == {"mine"}


def places(node, route=()):
    """The route to every value in a manifest."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield (*route, key)
            yield from places(node[key], (*route, key))


REMOVED = object()
ODD = [REMOVED, None, True, -1, 0, 3, 10**9, 10**30, 0.5, 1e300, np.nan, np.inf, "", "gap", "<U9", "Events", [], {}]
ODD += [[[]], saved_tuple(), array([1.0, 2.0]), {"is": "gap", "path": "model"}]
FUZZED = ["hawkes", "poisson", "poisson_raster", "poisson_lds", "glm", "strauss", "thomas"]


@settings(max_examples=120)
@given(name=st.sampled_from(FUZZED), seed=st.integers(0, 2**32), value=st.sampled_from(ODD))
def test_a_changed_manifest_gives_a_sound_fit_or_a_value_error(name, seed, value, tmp_path):
    manifest = manifest_of(FORMAT_1 / f"{name}.nc")
    routes = list(places(manifest))
    *route, last = routes[np.random.default_rng(seed).integers(len(routes))]
    node = manifest
    for key in route:
        node = node[key]
    if value is REMOVED:
        del node[last]
    else:
        node[last] = copy.deepcopy(value)
    try:
        fit = pp.load(rewritten(FORMAT_1 / f"{name}.nc", tmp_path, manifest))
    except ValueError:
        return
    assert repr(fit) and len(fit.summary())
    assert all(np.isfinite(values).all() for values in fit.draws.values())
    if fit.log_likelihood is not None:
        assert fit.model.log_likelihood(fit.data, fit.params) == pytest.approx(fit.log_likelihood, rel=1e-6, abs=1e-4)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "fit.nc"
    events = pp.Events(np.arange(30), (0, 30), marks={"size": np.arange(30)})
    fit = pp.Fit.from_prior(pp.Poisson(), events, num_samples=100)
    fit.save(path, log_likelihood=False)
    return fit, path.read_bytes()


@settings(max_examples=150)
@given(seed=st.integers(0, 2**32), length=st.sampled_from([1, 8, 200]), cut=st.sampled_from([False] * 7 + [True]))
def test_changed_bytes_give_the_same_fit_or_a_value_error(whole, seed, length, cut, tmp_path):
    fit, content = whole
    rng = np.random.default_rng(seed)
    first = rng.integers(len(content))
    rest = b"" if cut else rng.bytes(length) + content[first + length :]
    (tmp_path / "bad.nc").write_bytes(content[:first] + rest)
    try:
        loaded = pp.load(tmp_path / "bad.nc")
    except ValueError:
        return
    assert np.array_equal(loaded.draws["rate"], fit.draws["rate"]) and repr(loaded) == repr(fit)
    assert difference(loaded._records, fit._records) is None
    assert np.array_equal(loaded.data.marks["size"], fit.data.marks["size"])


def test_a_released_field_is_checked_on_its_own_nodes(monkeypatch):
    path = RELEASED / "field_in_polygon.nc"
    fit = pp.load(path)
    assert 0.1 < abs(fit.model.log_likelihood(fit.data, fit.params) - fit.log_likelihood) < 1
    assert "corrected_log_likelihood" not in fit.diagnostics
    monkeypatch.setattr("ppmodels.inference.io._loading.on_earlier_nodes", lambda model: model)
    with pytest.raises(ValueError, match="does not give back the fit"):
        pp.load(path)
