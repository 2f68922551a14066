"""Additive models of patterns against spatstat, mgcv and plain R."""

from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import shapely
from pattern_references import References, check

import ppmodels as pp
from ppmodels.terms import Detection, Distance, Factor, Field, Group, Linear, Smooth, Spline

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def known(shared):
    return References(shared / "patterns")


@pytest.fixture(scope="module")
def fires(known):
    causes = ["lightning", "accident", "intentional", "other"]
    rasters = {name: known.raster("clmfires", name) for name in ("elevation", "slope", "landuse")}
    return known.pattern("clmfires", "cause", type_names=causes), rasters


def test_a_slope_that_types_share_and_curves_of_their_own(known):
    cells = known.pattern("mucosa", "type")
    intercepts = [["(Intercept)"], ["marksother"]]
    check(pp.fit(pp.Additive({"y": Linear("y")}), cells, "mle"), known["g01"], {"intercept": intercepts, "y": ["y"]})
    fit = pp.fit(pp.Additive({"y": Linear("y", degree=2, by="type")}), cells, "mle")
    check(fit, known["g02"], {"intercept": intercepts, "y": [["y", "I(y^2)"], ["marksother:y", "marksother:I(y^2)"]]})


def test_the_probability_of_a_type_from_planes(known):
    fit = pp.fit(pp.Additive({"plane": Linear(["x", "y"], by="type")}), known.pattern("urkiola", "type"), "mle")
    names = {"intercept": [["(Intercept)"], ["marksoak"]], "plane": [["x", "y"], ["marksoak:x", "marksoak:y"]]}
    check(fit, known["g03"], names)
    at = [[50, 50], [100, 100], [180, 60]]
    oak = pp.Fit.from_params(fit.model, fit.data, fit.params).type_probabilities(at).mean[:, 1]
    assert oak == pytest.approx(known["g03"]["p_oak"], rel=0.005)
    risk = fit.relative_risk("oak", at=at)
    assert ((risk.lower < oak / (1 - oak)) & (oak / (1 - oak) < risk.upper)).all()


def test_the_kernel_estimate_of_risk(known):
    found = pp.summaries.type_probabilities(
        known.pattern("chorley", "type"), 1.5, at=known.entries["g04"]["settings"]["at"]
    )
    assert found.values == pytest.approx(np.array(known["g04"]["probability"]), abs=1e-3)
    assert found.leave_one_out[:5] == pytest.approx(np.array(known["g04"]["leave_one_out_first_5_points"]), abs=1e-4)


def test_a_shared_field_and_each_types_own(known):
    settings = known.entries["g06"]["settings"]
    terms = {"shared": Field(n_basis=7, degree=0), "own": Field(n_basis=7, degree=0, by="type")}
    priors = {"shared_length_scale": 0.3, "own_length_scale": 0.3, "shared_sd": 0.5, "own_sd": 0.4}
    fit = pp.fit(
        pp.Additive(terms, priors=priors | {"intercept": dist.Normal(0, 1e3)}), known.pattern("mucosa", "type")
    )
    mode = pp.Fit.from_params(fit.model, fit.data, fit.params)
    assert fit.params["intercept"] == pytest.approx(known["g06"]["intercept"], abs=0.002)
    assert np.log(mode.intensity(settings["at"]).mean) == pytest.approx(
        np.array(known["g06"]["log_intensity_at"]), abs=0.002
    )
    assert mode.effect("shared", settings["at"]).mean == pytest.approx(known["g06"]["shared_field_at"], abs=0.002)


def test_k_between_types_and_weighted_by_marks(known):
    trees = known.pattern("urkiola", "type")
    r = known.entries["g07"]["settings"]["r"]
    for other, name in [("oak", "K_cross"), (None, "K_dot")]:
        assert pp.summaries.k_function(trees, r, between=("birch", other)).values == pytest.approx(
            known["g07"][name], rel=0.002
        )
    found = pp.summaries.mark_k_function(
        known.pattern("anemones", marks="diameter"), known.entries["g13"]["settings"]["r"]
    )
    assert found.values == pytest.approx(known["g13"]["K_mark"], rel=0.005)


@pytest.mark.parametrize("entry", ["g08", "g09"])
def test_classes_of_land_one_of_which_has_no_fires(known, fires, entry):
    pattern, rasters = fires
    terms = {"landuse": Factor(rasters["landuse"], reference="urban")}
    names = {"intercept": ["(Intercept)"]}
    if entry == "g09":
        terms["relief"] = Linear({name: rasters[name] for name in ("elevation", "slope")}, products=True)
        names["relief"] = ["elevation", "slope", "elevation:slope"]
    with pytest.warns(pp.ApproximationWarning) as caught:
        fit = pp.fit(pp.Additive(terms), pattern.pooled(), "mle")
    assert fit.converged and any("no events at the level(s) ['artifgreen']" in str(each.message) for each in caught)
    check(fit, known[entry], names | {"landuse": [f"landuse{level}" for level in fit.effect("landuse").at[1:]]})


def test_a_slope_for_each_cause(known, fires):
    pattern, rasters = fires
    terms = {"elevation": Linear(rasters["elevation"], by="type"), "slope": Linear(rasters["slope"])}
    others = [f"marks{name}" for name in pattern.type_names[1:]]
    names = {
        "intercept": [["(Intercept)"], *([name] for name in others)],
        "elevation": [["elevation"], *([f"{name}:elevation"] for name in others)],
        "slope": ["slope"],
    }
    check(pp.fit(pp.Additive(terms), pattern, "mle"), known["g10"], names)


def test_a_spline_and_a_smooth_of_elevation(known, fires):
    pattern, rasters = fires
    lightning = pattern.of_type("lightning")
    heights = {"elevation": np.arange(500, 1501, 200)}
    # R continues the end pieces beyond its outer knots, which is the same as moving those out.
    basis = pp.bases.BSpline(knots=[0, 700, 1000, 1300, 3000])
    fit = pp.fit(pp.Additive({"elevation": Spline(rasters["elevation"], basis)}), lightning, "mle")
    assert fit.log_likelihood == pytest.approx(known["g11"]["log_likelihood"], abs=0.02)
    found = pp.Fit.from_params(fit.model, lightning, fit.params).rate_map(covariates=heights).mean
    assert np.log(found) == pytest.approx(known["g11"]["log_intensity_at"], abs=0.002)

    fit = pp.fit(pp.Additive({"elevation": Smooth(rasters["elevation"])}), lightning)
    band = fit.rate_map(level=0.6827, covariates=heights)
    smoothers = known["g12"], known["g12"]["pspline_k20"]
    logs, errors = (np.array([each[name] for each in smoothers]) for name in ("log_intensity_at", "se"))
    assert ((logs - 1.5 * errors).min(axis=0) < np.log(band.mean)).all()
    assert (np.log(band.mean) < (logs + 1.5 * errors).max(axis=0)).all()
    assert (np.abs(np.log(np.log(band.upper / band.lower) / 2 / errors)).min(axis=0) < np.log(1.6)).all()


@pytest.fixture(scope="module")
def brains(known):
    table = known.table("pyramidal_points").assign(subject=lambda table: table["replicate"])
    return pp.Pattern.from_frame(table, window=((0, 1), (0, 1)), replicate="replicate", attributes=["group", "subject"])


def test_groups_of_replicates(known, brains):
    fit = pp.fit(pp.Additive({"group": Factor("group"), "y": Linear("y")}), brains, "mle")
    check(
        fit,
        known["g15"],
        {"intercept": ["(Intercept)"], "group": ["groupschizoaffective", "groupschizophrenic"], "y": ["y"]},
    )


def test_an_effect_for_each_replicate(known, brains):
    expected = known["g16"]
    coef, se = (np.array(list(expected[name].values())) for name in ("coef", "se"))
    model = pp.Additive({"group": Factor("group"), "subject": Group("subject")})
    best = pp.fit(model, brains, "em", use_priors=False)
    assert (np.abs(np.append(best.params["intercept"], best.params["group"]) - coef) < 0.05 * se).all()
    assert np.append(best.standard_errors["intercept"], best.standard_errors["group"]) == pytest.approx(se, rel=0.01)
    assert best.params["subject_sd"] == pytest.approx(expected["replicate_sd"], rel=0.02)
    assert best.diagnostics["marginal_log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.1)
    assert best.aic == pytest.approx(8 - 2 * expected["log_likelihood"], abs=0.2)
    fit = pp.fit(model, brains)
    assert (np.abs(fit.summary()["mean"].to_numpy()[:3] - coef) < 0.3 * se).all()
    assert np.median(fit.draws["subject_sd"]) == pytest.approx(expected["replicate_sd"], rel=0.2)


def test_replicates_with_their_own_windows_and_rasters(known):
    patterns = []
    for k, own in known.table("demohyper_points").groupby("replicate"):
        attributes = {"group": own["group"].iloc[0], "image": known.raster(f"demohyper_{k}", "image")}
        patterns.append(pp.Pattern(own[["x", "y"]], known.window(f"demohyper_{k}"), attributes=attributes))
    fit = pp.fit(pp.Additive({"group": Factor("group"), "image": Linear("image")}), patterns, "mle")
    check(fit, known["g17"], {"intercept": ["(Intercept)"], "group": ["Groupb"], "image": ["Image"]})


@pytest.mark.parametrize("key", ["half_normal", "hazard_rate"])
def test_line_transects(known, key):
    lines = [shapely.LineString([(x, 0), (x, 500)]) for x in range(50, 1000, 100)]
    model = pp.Additive({"grad": Linear(known.raster("beisurvey", "grad")), "seen": Detection(lines, key)})
    fit = pp.fit(model, known.pattern("beisurvey"), "mle")
    found = [fit.params["intercept"], fit.params["grad"]]
    errors = [fit.standard_errors["intercept"], fit.standard_errors["grad"]]
    scale = fit.params["seen_scale"]
    expected = known["g28" if key == "half_normal" else "g29"]
    if key == "half_normal":
        found.append(scale**-2)
        errors.append(2 * scale**-3 * fit.standard_errors["seen_scale"])
        coef, se = (np.array(list(expected[name].values())) for name in ("coef", "se"))
    else:
        found += [np.log(fit.params[name]) for name in ("seen_scale", "seen_shape")]
        errors += [fit.standard_errors[name] / fit.params[name] for name in ("seen_scale", "seen_shape")]
        coef, se = np.array(expected["coef"]), np.array(expected["se"])
    assert (np.abs(found - coef) < 0.02 * se).all() and errors == pytest.approx(se, rel=0.01)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.02)
    forest = ((0, 1000), (0, 500))
    at_best = pp.Fit.from_params(fit.model, fit.data, fit.params).abundance(forest)
    assert at_best.mean == pytest.approx(expected["abundance"], rel=0.005)
    assert fit.abundance(forest).lower < at_best.mean < fit.abundance(forest).upper


class Plume(pp.terms.Term):
    """The log of ``1 + alpha * exp(-beta * distance**2)``, after Diggle and Rowlingson."""

    parameters = pp.parameters.Parameter("alpha", lower=0), pp.parameters.Parameter("beta", lower=0)
    default_priors = MappingProxyType({"alpha": dist.LogNormal(2.0, 1.5), "beta": dist.LogNormal(0.0, 1.5)})
    width = 1

    def features(self, at):
        return Distance([[354.5, 413.6]])(*at.T)[:, None]

    def value(self, params, features):
        return jnp.log1p(params["alpha"] * jnp.exp(-params["beta"] * features**2))


def test_cases_against_controls(known):
    cancers = known.pattern("chorley", "type", type_names=["lung", "larynx"])
    expected = known["g05"]
    null, linear, plume = (
        pp.fit(pp.Marked(None, "type", terms), cancers, "mle")
        for terms in ({}, {"distance": Linear(Distance([[354.5, 413.6]]))}, {"plume": Plume()})
    )
    assert null.log_likelihood == pytest.approx(expected["null_log_likelihood"], abs=1e-4)
    found = [*linear.params.values(), *linear.standard_errors.values(), linear.log_likelihood]
    assert found == pytest.approx(
        [*expected["a"]["coef"], *expected["a"]["se"], expected["a"]["log_likelihood"]], abs=1e-4
    )
    found = [np.exp(plume.params["mark_intercept"]), plume.params["alpha"], plume.params["beta"]]
    assert found == pytest.approx(expected["b"]["rho_alpha_beta"], rel=0.02)
    assert plume.log_likelihood == pytest.approx(expected["b"]["log_likelihood"], abs=0.005)


def test_places_and_heights(known):
    places = pp.Additive({"plane": Linear(["x", "y"])})
    model = pp.Marked(places, "height", {"tilt": Linear(["x", "y"])}, family="lognormal")
    fit = pp.fit(model, known.pattern("finpines", marks="height"), "mle")
    expected = known["g14"]
    check(
        fit,
        expected | {"log_likelihood": expected["joint_log_likelihood"]},
        {"intercept": ["(Intercept)"], "plane": ["x", "y"]},
    )
    found = [fit.params["mark_intercept"], *fit.params["tilt"], fit.params["mark_sd"]]
    assert found == pytest.approx([*expected["mark_coef"], expected["mark_sd_ml"]], rel=0.005)
