"""Gaussian priors on the weights of a spline, each scaled so that the field itself has unit variance.

The weights vary more than the field that averages them, and far more when the length scale is near the knot spacing.
So each prior is divided by the mean over the domain of the field's variance, ``trace(covariance @ gram)``.

A prior gives its precision in NumPy, for Laplace, and a map from white noise in JAX, for the NumPyro model.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._matrices._banded import Layout, cholesky, inverse_from
from ppmodels.bases import BSpline, Tensor
from ppmodels.bases._basis import from_local
from ppmodels.bases._extended import numbers_of
from ppmodels.domains._region import mesh

MOST_DENSE = 400
# Independent variance on each weight, which keeps smooth, long-range correlations invertible.
_NUGGET = 1e-6
# How many weights back along each axis the banded Matérn prior conditions on, by dimension.
# The smoothest field in the plane screens its past least, and takes one more.
_REACH = {1: 12, 2: 3, 3: 2}
_ACROSS = {1: 12, 2: 5, 3: 2}
_SMALLEST_BLOCK = 64
_MOST_FREQUENCIES = {1: 50_000, 2: 1000, 3: 128}


def matern(distance: Any, length_scale: Any, smoothness: Any, xp: Any = np) -> Any:
    """The correlation, for smoothness 1/2, 3/2 or 5/2."""
    s = distance * (xp.sqrt(2 * smoothness) / length_scale)
    return (1 + s * (1.0 * (smoothness > 1) + s * ((smoothness > 2) / 3))) * xp.exp(-s)


def axis_scales(hyper: Any, is_time: tuple[bool, ...]) -> Any:
    """The length scale; or if there is a time scale too, one for each axis."""
    if not is_time or "time_scale" not in hyper:
        return hyper["length_scale"]
    return hyper["time_scale"] * np.array(is_time) + hyper["length_scale"] * ~np.array(is_time)


def _chord(factor: BSpline, lags: np.ndarray) -> np.ndarray:
    """Around a circle, distance is the chord, for which the Matérn family stays positive definite."""
    if not factor.periodic:
        return np.abs(lags)
    period = factor.domain[1] - factor.domain[0]
    return np.abs(period / np.pi * np.sin(np.pi * lags / period))


def _squares(basis: Tensor, points: np.ndarray) -> np.ndarray:
    """Of the lag between each two of ``(..., n, dim)`` points, with the axes last."""
    lags = [points[..., :, None, k] - points[..., None, :, k] for k in range(basis.dim)]
    return np.stack([_chord(factor, lag) ** 2 for factor, lag in zip(basis.factors, lags, strict=True)], axis=-1)


def _measured(name: str, squares: np.ndarray) -> dict[str, np.ndarray]:
    """Distances, and each axis's share of their squares."""
    totals = squares.sum(axis=-1, keepdims=True)
    shares = np.divide(squares, totals, out=np.ones_like(squares), where=totals > 0)
    return {name: np.sqrt(totals[..., 0]), f"{name}_by_axis": shares}


def _correlation(arrays: Any, name: str, length_scale: Any, xp: Any) -> Any:
    """At some of those distances, for one length scale or one for each axis."""
    if np.ndim(length_scale):
        length_scale = (arrays[f"{name}_by_axis"] @ length_scale**-2.0) ** -0.5
    return matern(arrays[name], length_scale, arrays["smoothness"], xp)


class Fine(NamedTuple):
    """A share of a field's variance that has length scales of its own, far below the knot spacing."""

    share: Any
    length_scale: Any


def _mixed(covariance: Callable[[Any], Any], length_scale: Any, fine: Fine | None) -> Any:
    if fine is None:
        return covariance(length_scale)
    return (1 - fine.share) * covariance(length_scale) + fine.share * covariance(fine.length_scale)


def _band_axis(basis: Tensor) -> int | None:
    open_axes = [k for k, factor in enumerate(basis.factors) if not factor.periodic]
    return max(open_axes, key=lambda k: basis.shape[k], default=None)


def band_layout(basis: Tensor, reach: int, p: int) -> Layout:
    """Slices across the longest open axis, ``reach`` or more to a block. With ``reach`` 0, one dense block."""
    axis = _band_axis(basis)
    if not reach or axis is None:
        return Layout(np.arange(basis.n_basis), basis.n_basis, p)
    order = np.moveaxis(np.arange(basis.n_basis).reshape(basis.shape), axis, 0)
    slices = max(reach, basis.factors[axis].degree, -(-_SMALLEST_BLOCK // order[0].size))
    return Layout(np.argsort(order.ravel()), min(slices * order[0].size, basis.n_basis), p)


class FieldPrior:
    """``arrays`` is all that ``colour`` needs, so that it can be an argument of compiled code."""

    arrays: dict[str, Any]
    reach: int
    basis: Tensor
    # In words, with a place for the smoothness.
    title: str

    @staticmethod
    def unwhiten(arrays: Any, length_scale: Any, noise: Any, fine: Fine | None = None) -> jax.Array:
        raise NotImplementedError

    def entries(self, length_scale: Any, fine: Fine | None = None) -> tuple[Any, Any, np.ndarray, float]:
        """Rows, columns and values of the precision, and its log determinant. A dense one has no rows or columns."""
        raise NotImplementedError

    # The same prior on a wider basis.

    def places(self, factor: BSpline) -> np.ndarray:
        """Where the prior takes the weights along an axis to be, in knot spacings."""
        raise NotImplementedError

    def covariances(self, lags: list[np.ndarray], length_scale: Any, fine: Fine | None = None) -> np.ndarray:
        """Of two weights, for every combination of the lags between their places along each axis."""
        raise NotImplementedError

    def widened(self, basis: Tensor) -> "FieldPrior":
        raise NotImplementedError


def _overlaps(basis: Tensor) -> dict[str, np.ndarray]:
    """The distinct distances between splines that overlap, and the total of the Gram matrix at each."""
    squares, shares = [], []
    for factor in basis.factors:
        gram = factor._gram()
        rows, columns = np.nonzero(gram)
        lags = _chord(factor, factor.greville[rows] - factor.greville[columns]) / factor._spacing
        unique, which = np.unique(lags.round(9), return_inverse=True)
        squares.append((unique * factor._spacing) ** 2)
        shares.append(np.bincount(which, gram[rows, columns]))
    return _measured("lags", mesh(squares)) | {"shares": mesh(shares).prod(axis=1)}


def _field_variance(arrays: Any, length_scale: Any, xp: Any) -> Any:
    return arrays["shares"] @ _correlation(arrays, "lags", length_scale, xp)


def _covariances(arrays: Any, length_scale: Any, fine: Fine | None, xp: Any) -> Any:
    """Of the pairs of weights in ``which``, each of which is at one of the ``distances``."""

    def covariance(length_scale: Any) -> Any:
        values = _correlation(arrays, "distances", length_scale, xp) + _NUGGET * (arrays["distances"] == 0)
        # Products of tiny correlations would be subnormal numbers, which are many times slower.
        return xp.where(values < 1e-30, 0, values) / _field_variance(arrays, length_scale, xp)

    return _mixed(covariance, length_scale, fine)[arrays["which"]]


class _Matern(FieldPrior):
    def places(self, factor: BSpline) -> np.ndarray:
        return (factor.greville - factor.greville[0]) / factor._spacing

    def covariances(self, lags: list[np.ndarray], length_scale: Any, fine: Fine | None = None) -> np.ndarray:
        squares = [_chord(f, own * f._spacing) ** 2 for f, own in zip(self.basis.factors, lags, strict=True)]

        def covariance(length_scale: Any) -> np.ndarray:
            scales = np.broadcast_to(length_scale, len(squares))
            scaled = [own / scale**2 for own, scale in zip(squares, scales, strict=True)]
            distances = np.sqrt(functools.reduce(np.add.outer, scaled))
            values = matern(distances, 1.0, self.arrays["smoothness"]) + _NUGGET * (distances == 0)
            return np.where(values < 1e-30, 0, values) / _field_variance(self.arrays, length_scale, np)

        return _mixed(covariance, length_scale, fine)

    def widened(self, basis: Tensor) -> FieldPrior:
        """Scaled as this one is, so that it says the same of the old weights."""
        stays_dense = isinstance(self, DenseMatern) and basis.n_basis <= 2 * MOST_DENSE
        wider = (DenseMatern if stays_dense else BandedMatern)(basis, self.arrays["smoothness"])
        wider.arrays |= _overlaps(self.basis)
        return wider


class DenseMatern(_Matern):
    reach = 0
    title = "Matérn {}"

    def __init__(self, basis: Tensor, smoothness: float) -> None:
        # On a grid most distances repeat, so the correlation is computed once for each and then looked up.
        squares, which = [], np.zeros((1, 1), dtype=np.int32)
        for factor in basis.factors:
            lags = _chord(factor, np.subtract.outer(factor.greville, factor.greville)) / factor._spacing
            unique, own = np.unique(lags.round(9), return_inverse=True)
            squares.append((unique * factor._spacing) ** 2)
            which = which[:, None, :, None] * len(unique) + own.astype(np.int32)[:, None, :]
            which = which.reshape(len(which) * factor.n_basis, -1)
        self.basis = basis
        self.arrays = _overlaps(basis) | _measured("distances", mesh(squares))
        self.arrays |= {"which": which, "smoothness": np.float64(smoothness)}

    @staticmethod
    def unwhiten(arrays: Any, length_scale: Any, noise: Any, fine: Fine | None = None) -> jax.Array:
        covariance = _covariances(arrays, length_scale, fine, jnp)
        return jnp.linalg.cholesky(covariance) @ noise.ravel()

    def entries(self, length_scale: Any, fine: Fine | None = None) -> tuple[Any, Any, np.ndarray, float]:
        factor = cholesky(_covariances(self.arrays, length_scale, fine, np))
        return None, None, inverse_from(factor).ravel(), -2 * float(np.log(factor.diagonal()).sum())


class BandedMatern(_Matern):
    """Vecchia's approximation: each weight has its Matérn distribution given only the nearby earlier ones."""

    title = "Matérn {}, banded"

    def __init__(self, basis: Tensor, smoothness: float) -> None:
        self.basis, self.reach = basis, _REACH[basis.dim] + (smoothness > 2 and basis.dim == 2)
        rank, shape, points = band_layout(basis, self.reach, 0).rank, np.array(basis.shape), basis.greville
        periodic = np.array([factor.periodic for factor in basis.factors])
        # Reaching further across the band costs it no width.
        reaches = np.where(np.arange(basis.dim) == _band_axis(basis), self.reach, _ACROSS[basis.dim])
        reaches = np.where(periodic, np.minimum(reaches, (shape - 1) // 2), reaches)
        offsets = np.array(list(itertools.product(*(range(-reach, reach + 1) for reach in reaches))))
        index = np.indices(basis.shape).reshape(basis.dim, -1).T[:, None] + offsets
        index = np.where(periodic, index % shape, index)
        neighbours = np.ravel_multi_index(tuple(np.moveaxis(index, -1, 0)), basis.shape, mode="clip")
        used = ((index >= 0) & (index < shape)).all(axis=2) & (rank[neighbours] < rank[:, None])
        first = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
        neighbours, used = np.take_along_axis(neighbours, first, 1), np.take_along_axis(used, first, 1)
        lags = (points[neighbours] - points[:, None]) * used[..., None]
        # Away from the edges every weight sees the same stencil, which is solved once.
        spacings = [factor._spacing for factor in basis.factors]
        keys = np.column_stack([(lags / spacings).round(7).reshape(len(lags), -1) + 0.0, used])
        _, examples, stencil = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        squares = _squares(basis, np.pad(lags[examples], ((0, 0), (0, 1), (0, 0))))
        # Most distances repeat, so the covariance is computed once for each and then looked up.
        along = [
            np.unique((own / spacing**2).round(9), return_inverse=True)
            for own, spacing in zip(squares.T, spacings, strict=True)
        ]
        which = np.ravel_multi_index(
            [index.reshape(squares.T.shape[1:]).T for _, index in along], [len(own) for own, _ in along]
        )
        distinct = mesh([own * spacing**2 for (own, _), spacing in zip(along, spacings, strict=True)])
        self.arrays = _overlaps(basis) | _measured("distances", distinct)
        self.arrays |= {
            "which": which.astype(np.int32),
            "used": used[examples],
            "stencil": stencil,
            "neighbours": neighbours,
            "order": np.argsort(rank),
            "smoothness": np.float64(smoothness),
        }

    @staticmethod
    def _regressions(arrays: Any, length_scale: Any, fine: Fine | None, xp: Any) -> tuple[Any, Any]:
        """For each weight, its coefficients on its neighbours and its conditional standard deviation."""
        covariance, used = _covariances(arrays, length_scale, fine, xp), arrays["used"]
        among = xp.where(used[:, None] & used[..., None], covariance[:, :-1, :-1], xp.eye(used.shape[1]))
        with_own = covariance[:, -1, :-1] * used
        slopes = xp.linalg.solve(among, with_own[..., None])[..., 0]
        variance = covariance[:, -1, -1] - xp.sum(slopes * with_own, axis=1)
        return slopes[arrays["stencil"]], xp.sqrt(variance)[arrays["stencil"]]

    @staticmethod
    def unwhiten(arrays: Any, length_scale: Any, noise: Any, fine: Fine | None = None) -> jax.Array:
        slopes, sd = BandedMatern._regressions(arrays, length_scale, fine, jnp)

        def step(weights: Any, row: Any) -> Any:
            k, neighbours, slopes, innovation = row
            return weights.at[k].set(slopes @ weights[neighbours] + innovation), None

        order = arrays["order"]
        rows = order, arrays["neighbours"][order], slopes[order], (sd * noise.ravel())[order]
        return jax.lax.scan(step, jnp.zeros_like(sd), rows)[0]

    def entries(self, length_scale: Any, fine: Fine | None = None) -> tuple[Any, Any, np.ndarray, float]:
        slopes, sd = self._regressions(self.arrays, length_scale, fine, np)
        columns = np.column_stack([self.arrays["neighbours"], np.arange(len(sd))])
        root = from_local(columns, np.column_stack([-slopes, np.ones(len(sd))]) / sd[:, None], len(sd), True)
        root.eliminate_zeros()
        entries = (root.T @ root).tocoo()
        return entries.row, entries.col, entries.data, -2 * float(np.log(sd).sum())


class PSpline(FieldPrior):
    """Precision ``I + sum over axes of (length_scale / spacing)^4 * penalty``, with second differences.

    The identity makes the classical penalty proper, and fades beside it as the length scale grows.
    """

    reach = 2
    title = "P-spline"

    def __init__(self, basis: Tensor, smoothness: float) -> None:
        spectra = [np.linalg.eigh(factor.penalty()) for factor in basis.factors]
        grams = [np.sum(axes * (f._gram() @ axes), axis=0) for f, (_, axes) in zip(basis.factors, spectra, strict=True)]
        self.basis, self._weights = basis, np.array([factor._spacing**-4 for factor in basis.factors])
        self.arrays = {
            "roughness": mesh([np.maximum(values, 0) for values, _ in spectra]) @ self._weights,
            "shares": mesh(grams).prod(axis=1),
            "axes": [axes for _, axes in spectra],
        }

    @staticmethod
    def unwhiten(arrays: Any, length_scale: Any, noise: Any, fine: Fine | None = None) -> jax.Array:
        variances = 1 / (1 + length_scale**4 * arrays["roughness"])
        sd = jnp.sqrt(variances / (variances @ arrays["shares"]))
        return contract(noise * sd.reshape(noise.shape), arrays["axes"], jnp).ravel()

    def entries(self, length_scale: Any, fine: Fine | None = None) -> tuple[Any, Any, np.ndarray, float]:
        spectrum, penalty = 1 + length_scale**4 * self.arrays["roughness"], self._penalty
        variance, diagonal = self.arrays["shares"] @ (1 / spectrum), np.arange(self.basis.n_basis)
        values = variance * np.append(length_scale**4 * penalty.data, np.ones(len(diagonal)))
        log_determinant = float(np.log(variance * spectrum).sum())
        return np.append(penalty.row, diagonal), np.append(penalty.col, diagonal), values, log_determinant

    def places(self, factor: BSpline) -> np.ndarray:
        return numbers_of(factor)

    def covariances(self, lags: list[np.ndarray], length_scale: Any, fine: Fine | None = None) -> np.ndarray:
        """With no ends the penalty is diagonal in waves, and the covariance is a mean over their frequencies."""
        roughness, waves = [], []
        for factor, own, weight in zip(self.basis.factors, lags, self._weights, strict=True):
            n = int(min(32 + 16 * length_scale / factor._spacing, _MOST_FREQUENCIES[self.basis.dim]))
            frequencies = np.pi * (np.arange(n) + 0.5) / n
            if factor.periodic:
                n = factor.n_basis
                frequencies = 2 * np.pi * np.arange(n) / n
            roughness.append(weight * (2 * np.sin(frequencies / 2)) ** 4)
            waves.append(np.cos(np.outer(own, frequencies)) * (own <= n)[:, None] / n)
        spectrum = 1 / (1 + length_scale**4 * functools.reduce(np.add.outer, roughness))
        covariances = contract(spectrum, waves)
        covariances.flat[0] *= 1 + 1e-12
        return covariances / (self.arrays["shares"] @ (1 / (1 + length_scale**4 * self.arrays["roughness"])))

    def widened(self, basis: Tensor) -> FieldPrior:
        return PSpline(basis, 0)

    @functools.cached_property
    def _penalty(self) -> Any:
        penalty = self.basis.penalty(2, self._weights)
        penalty.eliminate_zeros()
        return penalty.tocoo()


def contract(tensor: Any, matrices: Sequence[Any], xp: Any = np) -> Any:
    """Apply one matrix along each axis: the product with their Kronecker product, which is never formed."""
    for matrix in matrices:
        tensor = xp.tensordot(tensor, matrix, axes=(0, 1))
    return tensor
