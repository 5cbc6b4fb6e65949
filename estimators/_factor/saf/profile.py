"""The smooth part of the SAF objective as a function of Ψ alone, with two derivatives."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from covrank.estimators._factor.saf.blocks import Blocks
from covrank.estimators._factor.saf.pattern import Matrix, Pattern
from covrank.estimators._factor.unpenalised import DENSE_ASSETS, leading_pairs
from covrank.estimators._moments import Array, Mask

LinearMap = Callable[[Array], Array]
_LEAST_GAP = 1e-8  # between the last factor's eigenvalue and the next, where curvature is unbounded
_NEAR = 8  # noise directions whose pull on the factors counts in the curvature of many assets
_FELT = 0.05  # floor·K²ᵢᵢ / Kᵢᵢ below which K²VK² is a negligible part of the curvature
_SPARSE = 40  # a pattern with under 1/40 of all entries is quicker to walk than dense rows
_SINGLE_PRECISION = 300  # the largest entry of Ψ⁻¹ at which curvature may be in single precision


class Profile:
    """The least value over Λ of log|Σ| + tr(SΣ⁻¹) + ½·floor²·tr(Ψ⁻²), at one Ψ.

    Let WᵀΨW = I and WᵀSW = diag(θ). The columns U of W that have the m largest θ, where above 1,
    give Λ = ΨU·√(θ − 1); the other columns N span the noise. The value is then
    log|Ψ| + Σ_U (log θ + 1) + Σ_N θ + ½·floor²·tr(Ψ⁻²). Value and gradient need only U.

    Raises `LinAlgError` unless Ψ is positive definite.
    """

    def __init__(self, S: Array, noise: Array, n_factors: int, floor: float) -> None:
        self.S = S
        self.noise = noise
        self.n_factors = n_factors
        self.floor = floor
        self._blocks = blocks = Blocks(noise)
        self._white = blocks.whiten(blocks.sorted(S))
        self._inverses = blocks.inverses()
        self._many = len(S) > max(DENSE_ASSETS, 4 * (n_factors + _NEAR))
        if self._many:
            theta, vectors = leading_pairs(self._white, np.ones(len(S)), n_factors + _NEAR)
        else:
            theta, vectors = np.linalg.eigh(self._white)
            theta = theta[::-1]
            vectors = vectors[:, ::-1]
        W = blocks.unwhiten(vectors)
        split = np.count_nonzero(theta[:n_factors] > 1)
        self._U = W[:, :split].copy()
        self._N = W[:, split:].copy()
        self._major = theta[:split]
        self._minor = theta[split:]
        fit = self._white.trace() + (np.log(self._major) + 1 - self._major).sum()
        barrier = floor**2 / 2 * sum(np.vdot(block, block) for block in self._inverses)
        self.value = float(blocks.log_determinant + fit + barrier)
        self.curvature_error = 0.02 if self._many else 0.0  # roughly, and relative
        self.rounding = 1e-14 * len(S) * max(float(theta[0]), 1.0)  # a bound on the error of value

    def at(self, noise: Array) -> "Profile":
        """The same function at another Ψ."""
        return Profile(self.S, noise, self.n_factors, self.floor)

    @property
    def loadings(self) -> Array:
        """The best Λ, with ΛᵀΨ⁻¹Λ diagonal and falling. A factor with θ ≤ 1 has a zero column."""
        found = self.noise @ self._U * np.sqrt(self._major - 1)
        return np.pad(found, ((0, 0), (0, self.n_factors - found.shape[1])))

    @cached_property
    def precision(self) -> Array:
        """K = Ψ⁻¹."""
        return self._joined(self._inverses)

    @cached_property
    def gradient(self) -> Array:
        """N·diag(1 − θ)·Nᵀ − floor²·K³, exactly symmetric."""
        blocks = self._blocks
        own = [cube - K for cube, K in zip(self._cubes, self._inverses, strict=True)]
        rest = blocks.unsorted(blocks.add(own, blocks.whiten(self._white.copy(), back=True)))
        excess = self._U * np.sqrt(self._major - 1)
        return np.subtract(excess @ excess.T, rest, out=rest)

    def curvature(self, pattern: Pattern, damping: float) -> LinearMap:
        """The map from V to the Hessian times V, plus damping·KVK, on a pattern.

        In the basis W the Hessian of the likelihood is diagonal: θ_i + θ_j − 1 for two noise
        directions, θ_j(1 − θ_j)/(θ_i − θ_j) for factor i and noise direction j, and 0 for two
        factors. A sandwich gives the first kind, and a term of rank m the rest. The barrier adds
        floor²·(KVK³ + K²VK² + K³VK). With many assets the second kind is kept for the largest θ_j
        only, and K²VK² for the assets near the floor, which costs Newton's method little.
        """
        precision, undamped, noise_part = self._operands
        right = undamped + precision.dtype.type(damping) * precision
        minor = self._minor[:, None]
        pull = 2 * minor * (1 - minor) / np.maximum(self._major - minor, _LEAST_GAP)
        low, barrier = self._near_floor
        inner, entries = pattern.within(low)

        def product(values: Array) -> Array:
            result = pattern.sandwich(precision, values, right)
            moved = pattern.times(values, self._U)
            # The sandwich's excess along the factors.
            excess = moved.astype(right.dtype, copy=False) @ noise_part
            mixed = self._N @ (pull * (moved @ self._N).T)
            mixed -= excess.T
            if barrier.size:
                result[entries] += inner.sandwich(barrier, values[entries], barrier)
            return result + pattern.outer(mixed, self._U)

        return product

    def preconditioner(self, pattern: Pattern) -> LinearMap:
        """The map from V to ΨVΨ, on a pattern that holds Ψ's."""
        if len(pattern.places) * _SPARSE < self.noise.size:
            return partial(pattern.sparse_sandwich, self.noise.take(pattern.places))
        noise = self._rough(self.noise)
        return lambda values: pattern.sandwich(noise, values, noise)

    @cached_property
    def _cubes(self) -> list[Array]:
        """The blocks of floor²·K³."""
        cubes = (K @ K.T @ K for K in self._inverses)
        return [self.floor**2 / 2 * (cube + cube.T) for cube in cubes]

    @cached_property
    def _operands(self) -> tuple[Matrix, Matrix, Matrix]:
        """K, and N·diag(2θ − 1)·Nᵀ with and without 2·floor²·K³."""
        both = self.precision - self._U @ self._U.T - 2 * self.gradient
        noise_part = both - 2 * self._joined(self._cubes)
        return self._rough(self.precision), self._rough(both), self._rough(noise_part)

    @cached_property
    def _near_floor(self) -> tuple[Mask, Array]:
        """The assets that feel the term K²VK², and floor·K² among them."""
        K = self.precision
        low = (self.floor * np.einsum("ij,ij->i", K, K) > _FELT * K.diagonal()) | (not self._many)
        rows = K[low]
        return low, self.floor * (rows @ rows.T)

    def _joined(self, blocks: list[Array]) -> Array:
        return self._blocks.unsorted(self._blocks.add(blocks, np.zeros(self.S.shape)))

    def _rough(self, matrix: Array) -> Matrix:
        """In single precision where that pays and is enough, and then without subnormals."""
        if not self._many or self.precision.diagonal().max() > _SINGLE_PRECISION:
            return matrix
        single = matrix.astype(np.float32)
        single *= np.abs(single) > 1e-10
        return single
