"""Rank-normalised split R̂ and effective sample sizes, as Vehtari, Gelman, Simpson, Carpenter and Bürkner define them.

Each function takes the draws of one quantity, with a row for each chain.
"""

import math

import numpy as np

from cadlag.data.columns import Array


def _split(chains: Array) -> Array:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: Array) -> Array:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    return np.asarray(ndtri((rankdata(chains).reshape(chains.shape) - 3 / 8) / (chains.size + 1 / 4)))


def _variances(chains: Array) -> tuple[float, float]:
    """The mean variance within a chain, and the estimate of the posterior's that also counts the gaps between them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def r_hat(chains: Array) -> float:
    """The larger of those for the location and the spread. It is infinite if no chain moves."""
    halves = _split(chains)
    pairs = [_variances(_normal_scores(x)) for x in (halves, abs(halves - np.median(halves)))]
    return max(math.sqrt(whole / within) if within > 1e-20 else math.inf for within, whole in pairs)


def _effective_size(chains: Array) -> float:
    """The number of draws over the autocorrelation time, which is summed by Geyer's initial monotone sequence."""
    length, (within, whole) = chains.shape[1], _variances(chains)
    if within < 1e-20:
        return 1.0
    spectra = abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectra.mean(axis=0))[: length - length % 2] / (length - 1)
    pairs = (1 - (within - covariances) / whole).reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(chains.size / max(time, 1 / math.log10(chains.size)))


def bulk_size(chains: Array) -> float:
    """The effective sample size for the centre of the posterior."""
    return _effective_size(_normal_scores(_split(chains)))


def tail_size(chains: Array) -> float:
    """The smaller of those for the 5% and the 95% quantile."""
    return min(_effective_size(1.0 * (_split(chains) <= x)) for x in np.quantile(chains, [0.05, 0.95]))
