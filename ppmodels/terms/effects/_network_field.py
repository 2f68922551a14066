"""A Gaussian field that runs along a linear network."""

import functools
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
import numpyro.distributions as dist

from ppmodels.data._replicates import Records, regions_of, total_count
from ppmodels.domains import AxisPlan
from ppmodels.domains._region import Region
from ppmodels.domains._space import network_nodes
from ppmodels.domains._sweep import Nodes
from ppmodels.parameters._parameter import Axis, Params
from ppmodels.terms.effects._random import Banding, Entries, RandomEffect
from ppmodels.terms.effects._reader import Survey
from ppmodels.terms.effects._variable import Coordinate, Variable
from ppmodels.terms.field._mesh import mesh_of, unwhitened
from ppmodels.terms.field._options import FieldOptions

_NODES_FOR_A_POINT = 4
_NODES = (2000, 20_000)
_MOST_GROWN = 40_000
# In mean lengths of a piece. Between its nodes the field is a straight line, which loses a share of its variance.
_SHORTEST_SCALE = 1.5

_cached_nodes = functools.lru_cache(maxsize=4)(network_nodes)


class NetworkField(RandomEffect):
    """What ``Field()`` and the field of an ``LGCP`` become on a network: the Whittle-Matérn field of order 1.

    Along a line its covariance is ``sd**2 * exp(-distance / length_scale)``. It is continuous at junctions, where it
    varies less, and it varies more at dead ends. Its weights are its values at the nodes of a mesh.
    """

    is_drawn_whole = True
    static_fields = (*RandomEffect.static_fields, "mesh")
    suffixes = ("length_scale", "sd")
    is_local = True
    is_scaled_by_sd = True

    mesh: Any = None
    options: FieldOptions
    # The term that it stands in for.
    origin: Any

    @classmethod
    def standing_for(cls, origin: Any) -> Self:
        """For a ``Field`` that is not bound yet."""
        options = origin.options
        defaults = FieldOptions()
        unused = [
            name
            for name in ("degree", "basis", "field", "n_cells", "fine")
            if getattr(options, name) != getattr(defaults, name)
        ]
        unused += ["smoothness"] * (options.smoothness not in (0.5, defaults.smoothness))
        if unused or origin.is_anisotropic or np.size(options.n_basis) > 1:
            raise ValueError(
                f"On a network the field runs along the lines, and takes only one number as n_basis; got "
                f"{unused or 'options for each axis'}. For a field over the plane, use Field(over=['x', 'y'])."
            )
        made = object.__new__(cls)
        made._set(**{key: getattr(origin, key) for key in ("name", "by_channel", "by_label", "_by_words", "options")})
        length_scale, _, *others = origin.parameters
        variables = Variable("x", Coordinate(0)), Variable("y", Coordinate(1)), *origin.variables
        made._set(parameters=(length_scale, *others), variables=variables, origin=origin)
        return made

    def _shaped_by(self, survey: Survey, records: Records) -> Self:
        network: Any = max(regions_of(records), key=lambda region: region.volume)
        size = self.options.n_basis or self.options.grown_sizes
        if size is None:
            spacing = network.volume / np.clip(_NODES_FOR_A_POINT * total_count(records), *_NODES)
            size = len(np.unique(network.edges)) + np.sum(np.ceil(network.lengths / spacing) - 1)
        term = self._replace(mesh=mesh_of(network, int(np.ravel(size)[0])))
        term._check_covers(records)
        return term

    def _check_covers(self, records: Records) -> None:
        for other in set(regions_of(records)) - {self.mesh.network}:
            if not other.is_network or not self.mesh.network.nearly_contains(other.display_pixels()).all():
                raise ValueError(f"The field runs along {self.mesh.network!r}, and says nothing of {other!r}.")

    def column_axes(self) -> tuple[Axis, ...]:
        return ((f"{self._parameter.name}_node", tuple(range(self.mesh.size))),)

    def _hyperpriors(self, survey: Survey) -> dict[str, Any]:
        side = self.mesh.network.sides.max()
        return {"length_scale": dist.LogNormal(np.log(side / 8), 1.2), "sd": dist.Exponential(1 / self._unit)}

    def _hyperstart(self) -> dict[str, Any]:
        return {"length_scale": self.mesh.network.sides.max() / 8, "sd": 0.7 * self._unit}

    def _local(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.mesh.local(values[:, :2])

    def unwhitened(self, hyper: Params, noise: Any) -> jax.Array:
        return hyper["sd"] * unwhitened(self.mesh, hyper["length_scale"], noise)

    def own_precision(self, hyper: Params) -> Entries:
        mesh, length_scale = self.mesh, float(hyper["length_scale"])
        return Entries(mesh.rows, mesh.columns, mesh.values(length_scale), mesh.log_determinant(length_scale))

    def own_banding(self) -> Banding:
        return Banding(self.mesh.pattern.rank, self.mesh.size, False, self.mesh.pattern)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return super().plans(bounds) if self.by_label else [AxisPlan()] * 2

    def nodes(self, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes | None:
        if any(region != self.mesh.network for region in regions):
            plans = tuple(AxisPlan(plan.breaks, min(plan.scale, self.mesh.lengths.max())) for plan in plans)
        return _cached_nodes(regions, plans, halvings, self.mesh)

    def continued(self, boxes: np.ndarray, params: Params, records: Records) -> None:
        self._check_covers(records)

    @property
    def sizes(self) -> int:
        """As ``n_basis`` takes them."""
        return self.mesh.size

    def saved(self) -> Any:
        """The user's own term, with its size settled."""
        return self.origin._replace(_recipe=self.origin._recipe | {"n_basis": self.mesh.size})

    @property
    def may_grow(self) -> bool:
        return self.options.may_grow

    @property
    def _piece(self) -> float:
        """The mean length of the piece that a place lies on."""
        return float(np.average(self.mesh.lengths, weights=self.mesh.lengths))

    def finer(self, hyper: Params, most: int) -> Self | None:
        size = min(3 * self.mesh.size, _MOST_GROWN // (self.n_weights // self.per_level))
        if not self.may_grow or hyper["length_scale"] >= _SHORTEST_SCALE * self._piece or size < 1.2 * self.mesh.size:
            return None
        return self._replace(options=replace(self.options, grown_sizes=[size]))

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        length_scale, piece = float(self.medians(draws)["length_scale"]), self._piece
        if self.may_grow or length_scale >= _SHORTEST_SCALE * piece:
            return ()
        return (
            f"The field's mesh is too coarse: the length scale, {length_scale:.3g}, is near that of its pieces, "
            f"{piece:.3g}. The bands leave out what varies within one. Leave n_basis to the data.",
        )

    def _arguments(self) -> list[str]:
        return [text for text in super()._arguments() if text.startswith("by=")]

    def _prior_in_words(self) -> str:
        return f"Whittle-Matérn of order 1, at {self.mesh.size} nodes along the network"
