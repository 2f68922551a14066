"""Every model, by every one of its methods, through the whole interface.

``make test`` runs the default method of a few models, and ``make test-slow`` the rest. Each fit is made once.
"""

import contextlib
import functools
import pickle

import arviz as az
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import ppmodels as pp
from ppmodels.data._replicates import as_records
from ppmodels.diagnostics._report import pictures_of

from twins import assert_same_fit, reloaded
from zoo import WITH_LIKELIHOOD, WITHOUT_LIKELIHOOD, case, methods_of, model_of

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
QUICK = {"poisson", "regression", "binned", "spatial poisson", "lgcp", "additive", "groups", "hawkes", "poisson lds"}
IN_SPACE = {"spatial poisson", "spatial lgcp", "marked"}


def table(names):
    marks = {True: (), False: pytest.mark.slow}
    return [
        pytest.param(name, method, marks=marks[method == methods_of(name)[0] and name in QUICK])
        for name in names
        for method in methods_of(name)
    ]


def options_for(name, method):
    if name in WITHOUT_LIKELIHOOD:
        # A random walk needs steps in proportion to its parameters, of which two types have five.
        chains = {"num_samples": 1500 if name == "two types" else 500, "num_chains": 2}
        return {"mcmc": chains, "em": {"num_chains": 2}, "laplace": {"n_sim": 40}}.get(method, {})
    is_point = method == "em" and name.endswith("lds")
    options = {} if is_point else {"num_samples": 300, "num_chains": 2}
    if method == "mcmc" and name in ("gaussian lds", "hybrid lds"):  # signals pin the path, so Gibbs steps are short
        options["num_samples"] = 1500
    if method == "mcmc" and name == "additive":  # about a sixth of the draws of a spread near 0 are effective
        options["num_samples"] = 1000
    return options


@functools.cache
def fitted(name, method):
    return pp.fit(*case(name), method, **options_for(name, method))


repeated_routes = set()


def assert_repeatable_once_a_route(fit, model, options):
    if (fit.method, fit.route) not in repeated_routes:
        repeated_routes.add((fit.method, fit.route))
        again = pp.fit(model, fit.data, fit.method, **options)
        assert all(np.array_equal(values, again.draws[key]) for key, values in fit.draws.items())


def test_the_table_has_every_model():
    families = {type(model_of(name)).__name__ for name in WITH_LIKELIHOOD | WITHOUT_LIKELIHOOD}
    assert families >= set(pp.models.__all__) - {"Model", "StateSpaceModel"}


@pytest.mark.parametrize(("name", "method"), table(WITH_LIKELIHOOD))
def test_fit_print_simulate_export_save(name, method, tmp_path):
    model, data = case(name)
    fit, options = fitted(name, method), options_for(name, method)
    is_point = method == "em" and name.endswith("lds")
    assert fit.converged and fit.uncertainty in repr(fit) and f"route: {fit.route}" in repr(fit)
    shape = (1, 1) if is_point else (2, options["num_samples"])
    assert all(values.shape == (*shape, *np.shape(fit.params[key])) for key, values in fit.draws.items())
    assert np.isfinite(fit.summary().select_dtypes("number").iloc[:, :4].to_numpy()).all()
    unfitted = model if isinstance(model, pp.models.Model) else fit.model
    assert fit.log_likelihood == pytest.approx(unfitted.log_likelihood(data, fit.params), abs=1e-6)
    assert_repeatable_once_a_route(fit, model, options)
    assert_same_fit(reloaded(fit, tmp_path, model), fit)

    simulated = fit.simulate(2)
    assert len(simulated) == 2 and type(simulated[0]) is type(data)
    if name != "gaussian lds":
        band = fit.intensity()
        # At its start, the self-correcting process has an intensity of one whatever its parameters.
        uncertain = slice(1, None) if name == "self-correcting" else slice(None)
        assert (band.lower < band.upper)[uncertain].all() and np.ravel(band.plot())[0].lines

    exported = fit.to_arviz(n_sim=2)
    n_fixed = sum(value.size for value in fit.model.fixed().values())
    assert len(az.summary(exported, kind="stats")) == len(fit.summary(latent=True)) - n_fixed
    assert set(exported.prior.data_vars) == set(exported.posterior.data_vars)
    assert set(exported.log_likelihood.data_vars) == {"events"}
    last = {key: values[-1, -1] for key, values in fit.draws.items()}
    if is_point:
        last |= {key: values.values[-1, -1] for key, values in exported.posterior.items()}
    blocks = exported.log_likelihood["events"].values[-1, -1]
    # In space, the blocks' edges cut the quadrature's cells, so the two integrals use different nodes.
    tolerance = 1e-3 if isinstance(data, pp.Pattern) else 1e-6
    assert blocks.sum() == pytest.approx(fit.model.log_likelihood(data, last), abs=tolerance)

    if method != "mcmc":
        with pytest.warns(pp.ConvergenceWarning, match="max_iter=1"):
            assert not pp.fit(model, data, method, max_iter=1).converged


@pytest.mark.parametrize(("name", "method"), table(WITHOUT_LIKELIHOOD))
@pytest.mark.slow
def test_models_with_no_likelihood(name, method, tmp_path):
    model, data = case(name)
    fit, options = fitted(name, method), options_for(name, method)
    assert fit.converged and fit.uncertainty in repr(fit) and fit.log_likelihood is None
    assert (fit.uncertainty == "none") == (method in ("composite", "contrast"))
    assert np.isfinite(fit.summary().to_numpy()).all() and type(fit.simulate(1)[0]) is type(data)
    assert_same_fit(reloaded(fit, tmp_path, model), fit)
    assert_repeatable_once_a_route(fit, model, options)
    if method != "mcmc":
        with pytest.warns(pp.ConvergenceWarning, match="max_iter=1"):
            pp.fit(model, data, method, max_iter=1, **options)
    is_one_draw = fit.uncertainty == "none" and fit.model.traits.is_cox
    with pytest.warns(UserWarning, match="no draws") if is_one_draw else contextlib.nullcontext():
        exported = fit.to_arviz(n_sim=2)
    assert len(az.summary(exported, kind="stats")) == len(fit.summary())
    assert hasattr(exported, "log_likelihood") == fit.model.traits.is_cox
    if not fit.model.traits.is_cox:
        assert "envelope" in exported.attrs["no_log_likelihood"]
        with pytest.raises(TypeError, match="log.likelihood"):
            az.loo(pickle.loads(pickle.dumps(exported)))
        with pytest.raises(ValueError, match="envelope"):
            pp.compare({"one": fit, "other": fit})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*WITH_LIKELIHOOD, *WITHOUT_LIKELIHOOD])
def test_every_model_has_pictures_for_its_report(name):
    for picture in pictures_of(fitted(name, methods_of(name)[0])):
        axes = Figure().subplots(picture.rows)
        picture.draw(axes)
        assert all(ax.has_data() for ax in np.ravel(axes)), picture.title


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(WITH_LIKELIHOOD.keys() - IN_SPACE - {"gaussian lds"}))
def test_on_a_record_that_was_not_fitted_the_next_event_is_the_first_of_a_forecast(name):
    fit = fitted(name, methods_of(name)[0])
    new = as_records(fit.simulate(1, seed=5)[0])[0]
    new = new.split((new.window[0] + new.window[1]) / 2)[0]
    assert np.isfinite(fit.intensity(data=new).mean).all()
    found = fit.next_event(new, n=400)
    rng = np.random.default_rng(0)
    firsts = []
    for future in fit.forecast(found.until, 200, seed=1, history=new):
        times = future._scattered(rng)[0] if isinstance(future, pp.Counts) else future.times
        firsts += np.sort(times)[:1].tolist()
    assert found.probability > 0.99 and found.type_probabilities.sum() == pytest.approx(1)
    assert stats.ks_2samp(found.times, firsts).pvalue > 0.001
    assert abs(found.mean_time - np.mean(firsts)) < 4.5 * found.times.std() * np.sqrt(1 / 200 + 1 / 400)
