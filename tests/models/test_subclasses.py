"""A subclass or a function that changes a model's program is fitted with the change, or refused."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ppmodels as pp
from ppmodels.distributions import HawkesProcess
from ppmodels.inference.core._algebra import Algebra
from ppmodels.structures._structure import routes_for
from ppmodels.terms import Effect, Group, Smooth

from zoo import WITH_LIKELIHOOD, WITHOUT_LIKELIHOOD, case

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")


def pin(value, at):
    numpyro.factor("pin", dist.Normal(jnp.log(at), 0.005).log_prob(jnp.log(value)).sum())


def pinned(family, name, at, member="program"):
    """The family with one parameter held near a value, by a statement that only its program has."""

    def method(self, *data):
        params = getattr(family, member)(self, *data)
        pin(params[name], at)
        return params

    return type(f"Pinned{family.__name__}", (family,), {member: method})


@pytest.fixture(scope="module")
def patients():
    rng = np.random.default_rng(3)
    counts = rng.poisson(6 * rng.lognormal(0, 0.8, 20))
    return [pp.Events(np.sort(rng.uniform(0, 10, n)), (0, 10), attributes={"id": k}) for k, n in enumerate(counts)]


@pytest.mark.slow
@pytest.mark.parametrize("name", [each for each in WITH_LIKELIHOOD | WITHOUT_LIKELIHOOD if each != "self-correcting"])
def test_every_family_keeps_only_routes_that_read_the_program(name):
    model, data = case(name)
    records = model._observed_records(tuple(data) if isinstance(data, list) else (data,))
    frozen = model.frozen(records)
    changed = object.__new__(pinned(type(model), "any", 1.0))
    vars(changed).update(vars(frozen))
    read = [route for route in routes_for(frozen) if not issubclass(route.structure, Algebra)]
    assert routes_for(changed) == read


@pytest.mark.slow
@pytest.mark.parametrize(
    ("member", "method"), [("program", "laplace"), ("sample_parameters", "em"), ("__call__", "laplace")]
)
def test_a_changed_field_is_fitted_as_changed(coal, member, method):
    fit = pp.fit(pinned(pp.LGCP, "field_sd", 3.0, member)(8, priors={"length_scale": 50.0}), coal, method)
    assert fit.params["field_sd"] == pytest.approx(3.0, rel=0.02)
    assert "NumPyro" in fit.route and "PinnedLGCP" in repr(fit)


@pytest.mark.slow
def test_a_changed_frailty_is_fitted_as_changed(patients):
    fit = pp.fit(pinned(pp.Additive, "frailty_sd", 0.2)({"frailty": Group("id")}), patients)
    assert fit.params["frailty_sd"] == pytest.approx(0.2, rel=0.02)


@pytest.mark.slow
def test_a_change_by_a_mixin_has_its_closed_form():
    class Twice:
        def program(self, data):
            with numpyro.handlers.scale(scale=2.0):
                return super().program(data)

    class Doubled(Twice, pp.Additive):
        pass

    events = pp.Events(np.arange(0.5, 50), (0, 50))
    errors = pp.fit(Doubled(), events, "mle").standard_errors
    assert errors["intercept"] == pytest.approx(100**-0.5, rel=1e-3)
    assert {route.structure for route in routes_for(Doubled({"time": Smooth("t")}))} == {pp.structures.GaussianBlock}


@pytest.mark.slow
@pytest.mark.parametrize("member", ["program", "__call__"])
def test_a_subclass_may_add_a_site_and_its_fit_is_saved(coal, member, tmp_path):
    def with_a_noisy_count(self, data):
        params = getattr(pp.Poisson, member)(self, data)
        bias = numpyro.sample("bias", dist.Normal(0.0, 0.003))
        numpyro.sample("count", dist.Normal(params["rate"] + bias, 0.004), obs=2.5)
        return params

    model = type("Counted", (pp.Poisson,), {member: with_a_noisy_count})()
    fit = pp.fit(model, coal)
    assert fit.params["rate"] == pytest.approx(2.5, abs=0.003)
    assert fit.draws["rate"].std() == pytest.approx(0.005, rel=0.1)
    fit.save(tmp_path / "fit.nc")
    assert pp.load(tmp_path / "fit.nc", model).params == fit.params


def test_a_subclass_that_leaves_the_program_keeps_its_routes():
    class Coarse(pp.LGCP):
        def __init__(self):
            super().__init__(6)

    assert routes_for(Coarse()) == routes_for(pp.LGCP())


@pytest.mark.parametrize("family", [pp.Thomas, pp.Determinantal])
def test_a_family_with_no_such_route_is_refused(family):
    with pytest.raises(ValueError, match="changes its family's NumPyro program"):
        pp.fit(pinned(family, "scale", 0.1)(), pp.datasets.redwood())


def test_a_part_whose_change_would_be_dropped_is_refused():
    with pytest.raises(ValueError, match="has a program of its own, which would play no part in a baseline"):
        pp.Hawkes(baseline=pinned(pp.LGCP, "field_sd", 1.0)())
    with pytest.raises(ValueError, match=r"has a __call__ of its own, which would play no part in pp\.Marked"):
        pp.Marked(pinned(pp.Poisson, "rate", 1.0, "__call__")(), "size")


@pytest.mark.slow
def test_a_terms_own_statements_count_beside_a_group(patients):
    class Tied(Effect):
        def columns(self, t):
            return t

        def sample(self, priors):
            params = super().sample(priors)
            pin(jnp.exp(params[self.name]), np.exp(0.3))
            return params

    fit = pp.fit(pp.Additive({"trend": Tied("t"), "frailty": Group("id")}), patients)
    assert 0.25 < fit.params["trend"] < 0.3  # the data alone say 0


def test_a_trend_refuses_a_terms_own_statements():
    class Tied(pp.terms.Linear):
        def sample(self, priors):
            return {self.name: numpyro.sample(self.name, dist.Normal(1.0, 0.01))}

    with pytest.raises(ValueError, match="'east' has a sample of its own"):
        pp.Thomas(terms={"east": Tied("x")})


@pytest.mark.parametrize("base", [Effect, pp.terms.Linear, pp.terms.Offset])
def test_a_linear_term_cannot_have_another_value(base):
    with pytest.raises(TypeError, match="always its columns times their coefficients"):

        class Squared(base):
            def value(self, params, features):
                return super().value(params, features) ** 2


def test_an_intensity_that_the_likelihood_would_not_call_is_refused():
    with pytest.raises(TypeError, match="which the likelihood of HawkesProcess does not call"):

        class Capped(HawkesProcess):
            def log_intensity(self, events, at):
                return jnp.minimum(super().log_intensity(events, at), 1.0)


@pytest.mark.slow
def test_em_reads_a_changed_likelihood(coal):
    class Penalised(HawkesProcess):
        def log_prob(self, value, intermediates=None):
            return super().log_prob(value) + dist.Normal(0.2, 0.005).log_prob(self.branching_ratio)

    def model(events):
        baseline = numpyro.sample("baseline", dist.LogNormal(0, 1))
        ratio = numpyro.sample("ratio", dist.Beta(1, 1))
        numpyro.sample("events", Penalised(baseline, ratio, 0.3), obs=events)

    assert pp.fit(model, coal, "em").params["ratio"] == pytest.approx(0.2, abs=0.01)


@pytest.mark.slow
def test_a_fit_by_em_says_when_another_method_ran(patients, coal):
    fit = pp.fit(pp.Additive({"frailty": Group("id")}), patients, "em")
    assert "by Newton's method in place of em" in repr(fit)
    assert "in place of" not in repr(pp.fit(pp.LGCP(8), coal, "em"))


@pytest.mark.parametrize(
    ("base", "name"),
    [(pp.Poisson, "starts"), (pp.terms.Term, "event_sum"), (pp.distributions.PointProcess, "block_log_probs")],
)
def test_a_method_outside_the_contract_is_not_ignored_in_silence(base, name):
    with pytest.raises(TypeError, match=f"defines {name}, which is not part of"):
        type("Own", (base,), {name: lambda self, *_: None, "__module__": __name__})
