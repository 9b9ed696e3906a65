"""Hamiltonian Monte Carlo on any log density with a gradient, from the normal approximation at its mode."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from cadlag.data.columns import Array
from cadlag.replication import Key, stream

Density = Callable[[Array], tuple[float, Array]]

#: Chains start so many times as far from the mode as the normal approximation would put them.
_DISPERSION = 3
_ACCEPTANCE = 0.88
_MOST_LEAPS = 24
#: A path whose energy has risen by this much has left the posterior.
_DIVERGENT = 1000


def approximation(density: Density, first: Array) -> tuple[Array, Array]:
    """The mode, and the inverse of the curvature there, with no variance above 100."""
    from scipy.optimize import minimize

    def cost(point: Array) -> tuple[float, Array]:
        value, slope = density(point)
        return (-value, -slope) if math.isfinite(value) else (1e300, np.zeros_like(point))

    with np.errstate(all="ignore"):
        mode = minimize(cost, first, jac=True, method="BFGS").x
        curvature = np.array([(cost(mode + h)[1] - cost(mode - h)[1]) / 2e-6 for h in 1e-6 * np.eye(len(mode))])
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    return mode, (axes / np.clip(abs(sizes), 0.01, 1e12)) @ axes.T


@attrs.frozen(eq=False)
class Chain:
    """The task that a worker runs for each key. It gives the draws, and how many of their paths diverged.

    The warm-up tunes the step of the leapfrog, and halfway through it mixes its own covariance into the metric. A path
    lasts about a quarter of the period that it would have under a normal posterior, which makes its end independent.
    """

    density: Density
    mode: Array
    covariance: Array
    warmup: int
    draws: int
    root: int

    def _start(self, scale: Array, rng: np.random.Generator) -> Array:
        away = _DISPERSION * scale @ rng.standard_normal(len(self.mode))
        # Far from a normal posterior, such a point may be one from which no chain returns within the warm-up.
        floor = self.density(self.mode)[0] - 5 * _DISPERSION**2 * len(self.mode)
        return np.asarray(
            next((x for k in range(30) if self.density(x := self.mode + away / 1.5**k)[0] > floor), self.mode)
        )

    def _path(
        self, point: Array, value: float, slope: Array, scale: Array, step: float, rng: np.random.Generator
    ) -> tuple[tuple[Array, float, Array], float]:
        """The end of one path, and the rise in its energy."""
        step *= rng.uniform(0.6, 1.2)
        leaps = min(max(round(rng.uniform(1.2, 2.2) / step), 1), _MOST_LEAPS)
        momentum = rng.standard_normal(len(point))
        energy = momentum @ momentum / 2 - value
        for _ in range(leaps):
            momentum = momentum + step / 2 * (slope @ scale)
            point = point + step * (scale @ momentum)
            value, slope = self.density(point)
            if not math.isfinite(value):
                return (point, value, slope), math.inf
            momentum = momentum + step / 2 * (slope @ scale)
        return (point, value, slope), float(momentum @ momentum / 2 - value - energy)

    def __call__(self, key: Key) -> tuple[Array, int]:
        rng, size, scale = stream(self.root, key), len(self.mode), np.linalg.cholesky(self.covariance)
        points, step, divergent = np.empty((self.warmup + self.draws, size)), size**-0.25, 0
        with np.errstate(all="ignore"):
            state = (first := self._start(scale, rng), *self.density(first))
            for k in range(len(points)):
                proposal, rise = self._path(*state, scale, step, rng)
                chance = math.exp(-max(rise, 0))
                state = proposal if rng.random() < chance else state
                points[k] = state[0]
                if k >= self.warmup:
                    divergent += rise > _DIVERGENT
                    continue
                step *= math.exp((chance - _ACCEPTANCE) * 2 / (k + 10) ** 0.6)
                if k == self.warmup // 2 and len(own := points[k // 4 : k]) > 10:
                    share = len(own) / (len(own) + 20 * size)
                    scale = np.asarray(np.linalg.cholesky(share * np.cov(own.T) + (1 - share) * self.covariance), float)
        return points[self.warmup :], divergent
