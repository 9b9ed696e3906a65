"""Point processes against formulas worked by hand, and their simulators against their void probabilities."""

import inspect
import math
import pickle
import time

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import integrate, stats
from scipy.spatial.distance import cdist, pdist
from shown_spatial import spatial_objects

import cadlag as cl
from cadlag import spatial, t
from cadlag.spatial import (
    Ball,
    Box,
    Cluster,
    Determinantal,
    Gibbs,
    LogGaussianCox,
    Permanental,
    PointPattern,
    Poisson,
    SpaceTime,
    lag,
    other,
    r,
    x,
    y,
    z,
)

SQUARE, LINE, CUBE = Box(x=(0, 1), y=(0, 1)), Box(t=(0, 10)), Box(x=(0, 1), y=(0, 1), z=(0, 1))
SEASON, DISC = Box(x=(0, 1), y=(0, 1), t=(0, 5)), Ball(0.1, x=0.5, y=0.4)
mu, a, b = sp.symbols("mu a b", positive=True)
SINE = sp.sin(sp.pi * r) / (sp.pi * r)
HOSTILE = r"<script>$\evil{ &%#_^~[*`x`*$"


def patterns(process, count, params=None):
    rng = np.random.default_rng(1)
    return [process.simulate(params, seed=rng) for _ in range(count)]


def errors_off(values, truth):
    return abs(np.mean(values) - truth) / stats.sem(values)


# Regions and patterns


def test_counts_in_regions():
    points = {"east": [0, 0.5, 0.5, 0.9], "y": [0, 0.5, 0.58, 1], "t": [1, 2, 3, 5], "kind": list("abab")}
    pattern = PointPattern.from_frame(points, SEASON, x="east")
    assert [pattern.count(), pattern.count(Box(x=(0, 0.5))), pattern.count(Box(x=(0.5, 1)))] == [4, 3, 1]
    assert [pattern.count(Ball(0.1, x=0.5, y=0.5)), pattern.count(Ball(0.1, x=0.5, y=0.5, t=(2, 4)))] == [2, 1]
    assert pattern.to_frame().equals(pd.DataFrame(points))
    history = pattern.to_history(Box(x=(0.2, 1), t=(1.5, 4))).to_frame()
    assert history[["entry", "time", "event"]].to_numpy().tolist() == [[1.5, 2, 1], [2, 3, 1], [3, 4, 0]]
    assert list(pattern.to_history(Box(y=(0.4, 0.6)), outside=True).to_frame().event) == [
        *("outside", "inside", "inside", "outside")
    ]
    assert Ball(2, x=0, y=0, t=(0, 3)).volume == pytest.approx(12 * math.pi)


def test_gaps_and_dispersion_by_hand():
    # The gaps are 1, 1 and 7, with the mean 3 and the variance 12. The halves hold 3 and 1.
    pattern = PointPattern.from_frame({"t": [9.5, 0.5, 1.5, 2.5]}, LINE)
    assert pattern.gap_variation() == pytest.approx(12**0.5 / 3)
    assert pattern.dispersion(2) == pytest.approx(2 / 2)
    assert pattern.summary().iloc[0].tolist() == pytest.approx([4, 0.4, 1, 12**0.5 / 3])


def test_empty_space_of_a_lattice():
    # Discs of a radius below half the spacing cover the share 100 π r² of the plane.
    grid = np.mgrid[0.05:1:0.1, 0.05:1:0.1].reshape(2, -1)
    curve = PointPattern.from_frame(dict(zip("xy", grid, strict=True)), SQUARE).empty_space(90_000)
    assert curve([0.02, 0.04]) == pytest.approx(1 - 100 * np.pi * np.array([0.02, 0.04]) ** 2, abs=0.015)


def test_an_empty_pattern():
    pattern = Poisson(SEASON, 0).simulate(seed=0)
    assert (len(pattern), pattern.empty_space(100)(0.2), len(pattern.to_history())) == (0, 1, 1)
    assert np.isnan(pattern.summary().dispersion.item())
    pattern.plot()


# Poisson


@pytest.mark.parametrize(
    ("window", "intensity", "region", "mean"),
    [
        (SQUARE, 30, DISC, 0.3 * math.pi),
        (SQUARE, 3 * sp.exp(x - y), None, 3 * (math.e - 1) * (1 - 1 / math.e)),
        (SQUARE, sp.Piecewise((4, x + y < 0.5), (0, True)), None, 0.5),
        (CUBE, 50 * (z - 0.5) ** 2, Ball(0.4, x=0.5, y=0.5, z=0.5), 50 * 4 * math.pi * 0.4**5 / 15),
        (SEASON, x * t, Ball(0.2, x=0.3, y=0.5, t=(1, 2)), 0.3 * math.pi * 0.04 * 1.5),
        (Box(t=(1851, 1963)), sp.Piecewise((3, t < 1890), (1, True)), Box(t=(1889.8, 1890.5)), 1.1),
        (Box(x=(5e3, 5001), y=(7e3, 7001)), sp.exp(x + y - 12001.0), None, (math.e - 1) ** 2 / math.e),
        (Box(x=(0, 4)), x**2, Ball(0.5, x=1), 13 / 12),
    ],
)
def test_poisson_voids_by_hand(window, intensity, region, mean):
    assert Poisson(window, intensity).void_probability(region).value == pytest.approx(math.exp(-mean), rel=5e-5)


def test_a_narrow_peak_and_a_function_in_params():
    peak, f = 1e4 * sp.exp(-((x - 0.313) ** 2 + (y - 0.77) ** 2) / (2 * 0.004**2)), sp.Function("f")
    mean = 1e4 * 2 * math.pi * 0.004**2
    assert Poisson(SQUARE, peak).void_probability().value == pytest.approx(math.exp(-mean))
    assert errors_off(list(map(len, patterns(Poisson(SQUARE, peak), 1000))), mean) < 3
    for given in (np.multiply, sp.Lambda((x, y), x * y)):
        assert Poisson(SQUARE, mu * f(x, y)).void_probability(params={f: given, "mu": 8}).value == pytest.approx(
            math.exp(-2)
        )


def test_the_first_poisson_point_is_a_law_of_the_core():
    first = Poisson(SQUARE, mu).first_event(params={mu: 30})
    (N,) = first.law.components
    assert first.law == cl.Law({N: cl.AtRisk(N) * 2 * sp.pi * mu * t})
    assert cl.verify(cl.Equal(first.expression, sp.exp(-sp.pi * mu * t**2)))
    assert cl.verify(cl.Equal(first.expression, sp.exp(-2 * sp.pi * mu * t**2))).holds is False
    assert [first(0.1), first.hazard(0.1)] == pytest.approx([math.exp(-0.3 * math.pi), 6 * math.pi])
    radii = cl.simulate(first.law, first.params, n=500, until=0.5, seed=1).to_frame().time
    assert stats.kstest(30 * np.pi * radii**2, "expon").pvalue > 0.01


def test_a_hazard_with_no_closed_form_reaches_the_core():
    first = Poisson(Box(x=(0, 1), t=(1, 3)), mu * sp.exp(-t * x**2)).first_event(params={mu: 2})
    mean = integrate.dblquad(lambda s, u: 2 * np.exp(-u * s**2), 1, 2, 0, 1)[0]
    assert first([1, 2]) == pytest.approx([1, math.exp(-mean)])
    assert cl.lower(first.expression)(params=first.params | {mu: 4})(2) == pytest.approx(math.exp(-2 * mean))


# Clusters and Cox


def test_cluster_voids_by_hand():
    # With steps uniform on ±1/4, a parent has the share 1 of its children in (0, 1) on a length of 1/2, and a share
    # that falls evenly to 0 on two more such lengths.
    exponent = 0.5 * (1 - math.exp(-3)) + 1 - (1 - math.exp(-3)) / 3
    assert Cluster.matern(LINE, 2, 3, 0.25).void_probability(Box(t=(4, 5))).value == pytest.approx(
        math.exp(-2 * exponent)
    )

    def ring(distance):
        return 2 * np.pi * distance * (1 - np.exp(-5 * stats.ncx2.cdf((0.1 / 0.04) ** 2, 2, (distance / 0.04) ** 2)))

    void = math.exp(-10 * integrate.quad(ring, 0, 1)[0])
    assert Cluster.thomas(SQUARE, 10, 5, 0.04).void_probability(DISC).value == pytest.approx(void)


def test_a_cox_process_with_one_normal_against_quadrature():
    def moment(power, end):
        return stats.norm.expect(lambda w: np.exp(power * w - end * np.exp(w)), lb=-9, ub=9)

    first = LogGaussianCox(LINE, 0, 1).first_event(draws=4000)
    assert abs(first(1) - moment(0, 1)) < 3 * first.std_error(1) < 0.015
    assert abs(first.hazard(1) - moment(1, 1) / moment(0, 1)) < 3 * first.std_error(1, "hazard") < 0.05
    assert abs(first.hazard(1) - math.exp(0.5)) > 0.5  # the mean intensity, which ignores who has survived


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    process = LogGaussianCox(LINE, 0, sp.exp(-r))
    curves = [process.first_event(draws=100, seed=seed) for seed in range(60)]
    for kind in ("survival", "hazard"):
        values, errors = np.array([curve._read(kind, 1) for curve in curves]).T
        assert values.std(ddof=1) == pytest.approx(errors.mean(), rel=0.25)


def test_the_moments_of_a_cox_count():
    counts = np.array(list(map(len, patterns(LogGaussianCox(LINE, 1, sp.exp(-r) / 2, cells=200), 1500))))
    rate = math.exp(1.25)
    extra = 2 * rate**2 * integrate.quad(lambda u: (10 - u) * np.expm1(np.exp(-u) / 2), 0, 10)[0]
    assert errors_off(counts, 10 * rate) < 3 < errors_off(counts, 10 * math.e)
    assert errors_off((counts - 10 * rate) ** 2, 10 * rate + extra) < 3


# Kernels


def test_a_projection_has_a_fixed_count_and_binomial_voids():
    waves = [1, sp.sqrt(2) * sp.cos(sp.pi * x), sp.sqrt(2) * sp.cos(sp.pi * y)]
    process = Determinantal(SQUARE, sum(f * other(f) for f in waves))
    assert set(map(len, patterns(process, 30))) == {3}
    # On x > 1/2 the Gram matrix of the three is [1/2, −√2/π, 0; −√2/π, 1/2, 0; 0, 0, 1/2].
    assert process.void_probability(Box(x=(0, 0.5))).value == pytest.approx((1 / 4 - 2 / math.pi**2) / 2)
    assert process.void_probability().value == pytest.approx(0, abs=1e-12)


def test_gaps_of_the_sine_kernel():
    s, pi = 0.2, math.pi
    series = 1 - s + pi**2 * s**4 / 36 - pi**4 * s**6 / 675 + pi**6 * s**8 / 17640
    slope = -1 + pi**2 * s**3 / 9 - 6 * pi**4 * s**5 / 675 + 8 * pi**6 * s**7 / 17640
    first = Determinantal(LINE, SINE).first_event()
    assert [first(s), first.hazard(s)] == pytest.approx([series, -slope / series], rel=1e-6)
    # On a long window many eigenvalues are within rounding of 1, and a coarse rule puts some above it.
    assert Determinantal(Box(x=(0, 40)), SINE).first_event()(s / 2) == pytest.approx(series)


@pytest.mark.parametrize("shape", [0.5, 1, 3])
def test_a_permanental_process_of_rank_one_has_negative_binomial_counts(shape):
    # K = f(s) f(s′) has the one eigenvalue ∫ f² = 3. With the shape 1 the count is geometric.
    process, law = Permanental(Box(t=(0, 1)), 9 * t * other(t), shape), stats.nbinom(shape, shape / (shape + 3))
    counts = np.minimum(list(map(len, patterns(process, 1500))), 6)
    assert stats.chisquare(np.bincount(counts), 1500 * np.append(law.pmf(range(6)), law.sf(5))).pvalue > 0.005
    first = process.first_event()
    assert [first(1), first.hazard(0.5)] == pytest.approx([law.pmf(0), 2.25 / (1 + 0.375 / shape)])


# Gibbs


def test_hard_rods_against_their_partition_function():
    def total(length):
        return sum((1.5 * max(length - (n - 1) / 2, 0)) ** n / math.factorial(n) for n in range(20))

    process = Gibbs.hard_core(Box(t=(0, 4)), 1.5, 0.5)
    first = process.first_event(draws=1200, seed=1)
    assert abs(first(0.7) - total(3.3) / total(4)) < 3 * first.std_error(0.7) < abs(first(0.7) - math.exp(-1.05))
    assert abs(first.hazard(0.7) - 1.5 * total(2.8) / total(3.3)) < 3 * first.std_error(0.7, "hazard") < 0.12
    assert min(pdist(p.to_frame()).min(initial=1) for p in patterns(process, 40)) > 0.5


def test_georgii_nguyen_zessin():
    # E Σ h(s, X − s) = E ∫ h(s, X) λ(s | X) ds, for h = 1 and for h the number of neighbours.
    rng, rows = np.random.default_rng(2), []
    for pattern in patterns(Gibbs.strauss(SQUARE, 40 + 30 * x, a, 0.1), 200, {a: 0.4}):
        points, places = pattern.to_frame().to_numpy(), rng.random((400, 2))
        near = (cdist(places, points) <= 0.1).sum(axis=1)
        right, wrong = ((40 + 30 * places[:, 0]) * strength**near for strength in (0.4, 0.5))
        pairs = 2 * (pdist(points) <= 0.1).sum()
        rows.append([len(points) - right.mean(), pairs - (near * right).mean(), pairs - (near * wrong).mean()])
    count, pairs, wrong = np.transpose(rows)
    assert max(errors_off(count, 0), errors_off(pairs, 0)) < 3 < errors_off(wrong, 0)


# All families


@pytest.mark.parametrize(
    ("process", "region"),
    [
        (Poisson(SQUARE, 60 * sp.exp(-x * y - x**2)), DISC),
        (Cluster.thomas(SQUARE, 20 * sp.exp(-x), 5, 0.04), Box(x=(0, 0.2), y=(0, 0.15))),
        (Cluster.matern(SQUARE, 10, 5, 0.07), DISC),
        (Cluster.matern(LINE, 1, 3, 0.2), Box(t=(0, 1))),
        (Cluster.thomas(SEASON, 2, 4, 0.05, duration=0.2), Box(x=(0, 0.5), t=(0, 0.5))),
        (Cluster(CUBE, 20, 4, sp.exp(-((r / 0.1) ** 4))), Ball(0.15, x=0.5, y=0.5, z=0.5)),
        (LogGaussianCox(SQUARE, 3 + x, 2 * sp.exp(-((r / 0.2) ** 2)), cells=20), DISC),
        (Determinantal(SQUARE, 14 * sp.exp(-((r / 0.15) ** 2))), Ball(0.2, x=0.5, y=0.5)),
        (Permanental(SQUARE, 50 * sp.exp(-((r / 0.3) ** 2))), DISC),
    ],
    ids=lambda value: type(value).__name__,
)
def test_simulated_voids_and_the_slope_of_the_curve(process, region):
    counts = np.array([pattern.count(region) for pattern in patterns(process, 500)])
    assert errors_off(counts == 0, process.void_probability(region, draws=5000).value) < 3.2
    assert isinstance(process, Poisson) or errors_off(counts == 0, math.exp(-counts.mean())) > 3.2
    first = process.first_event()
    before, after = first([0.079, 0.081])
    assert first.hazard(0.08) == pytest.approx(
        math.log(before / after) / 0.002, rel=0.02 if first.std_error(0.08) else 2e-3
    )
    assert process.simulate(seed=5) == process.simulate(seed=5) != process.simulate(seed=6)


def test_the_derivation_holds_the_formula_that_is_run():
    first = Cluster.thomas(Box(t=(0, 4)), 2, 3, 0.25).first_event()
    steps = {step.rule: step for step in first.derivation}
    values = {steps["reach"].before: 2, steps["mass of the spread"].before: math.sqrt(2 * math.pi) / 4, t: 0.5}
    exponent = -sp.log(steps["no parent has a child there"].after).expand(force=True, deep=False).subs(values)
    scale, outer = exponent.as_coeff_Mul()
    (inner,) = outer.function.atoms(sp.Integral)

    def integrand(centre):
        own = inner.subs(outer.variables[0], centre)
        mass = integrate.quad(sp.lambdify(own.variables, own.function), *map(float, own.limits[0][1:]))[0]
        return float(outer.function.xreplace({inner: mass}))

    assert first(0.5) == pytest.approx(math.exp(-scale * integrate.quad(integrand, -2, 2.5, epsabs=1e-5)[0]), rel=1e-5)


# The compensator


def test_the_compensator_by_hand():
    pattern = PointPattern.from_frame({"x": [0.5, 0.1], "y": [0.5, 0.5], "t": [1, 3]}, SEASON)
    # At risk while t < 2 + 2x, so the left half has the volume 1.25 at risk, of which 1.1875 by t = 2.5.
    process = SpaceTime(SEASON, 4, at_risk=t < 2 + 2 * x)
    with pytest.raises(cl.DataError, match="nothing is at risk in row 1"):
        process.compensator(pattern)
    one = PointPattern.from_frame(pattern.to_frame()[:1], SEASON)
    found = process.compensator(one, Box(x=(0, 0.5)))
    assert found([1, 2.5, 5]) == pytest.approx([2, 4.75, 5], rel=1e-5)
    # Half of the first point's normal kernel is in the left half, and Φ(8) − Φ(−2) of the second's.
    process = SpaceTime(SEASON, mu, a * sp.exp(-b * lag - 200 * r**2) * 200 / sp.pi)
    found = process.compensator(pattern, Box(x=(0, 0.5)), {mu: 2, a: 3, b: 2})
    expected = 4 + 1.5 * (0.5 * (1 - math.exp(-6)) + stats.norm.cdf(2) * (1 - math.exp(-2)))
    assert [found(4), found.count(4), found.residual_process()(4)] == pytest.approx([expected, 2, 2 - expected])
    assert found(1) == pytest.approx(1)  # a point does not excite itself
    found = process.compensator(pattern, Ball(0.1, x=0.5, y=0.5, t=(2, 5)), {mu: 2, a: 3, b: 2})
    assert found(3) == pytest.approx(0.02 * math.pi + 1.5 * (1 - math.exp(-2)) * (math.exp(-2) - math.exp(-4)))


def test_residuals_have_the_mean_zero_and_the_compensator_as_variance():
    window, region = Box(x=(0, 1), t=(0, 8)), Box(x=(0, 0.4))
    process = SpaceTime(window, 3, 5 * sp.exp(-lag - 200 * r**2), at_risk=1 - x / 2)
    sample = patterns(process, 250)
    counts = np.array([pattern.count(region) for pattern in sample])
    right, wrong = (
        np.array([model.compensator(pattern, region)(8) for pattern in sample])
        for model in (process, SpaceTime(window, 3, at_risk=1 - x / 2))
    )
    assert errors_off(counts - right, 0) < 3 < errors_off(counts - wrong, 0)
    assert errors_off((counts - right) ** 2 - right, 0) < 3


def test_rescaled_times_are_a_unit_poisson_process():
    process = SpaceTime(Box(x=(0, 1), y=(0, 1), t=(0, 100)), 1 + x, 80 * sp.exp(-2 * lag - 200 * r**2))
    pattern, unit = process.simulate(seed=3), cl.Law({cl.CountingProcess("N"): 1})
    flat = SpaceTime(process.window, len(pattern) / 100)
    right, wrong = (cl.diagnose(unit, x.compensator(pattern).rescaled()).time_rescaling() for x in (process, flat))
    assert wrong.p_value < 0.001 < 0.05 < right.p_value


def test_a_region_as_a_law_of_the_core():
    window, region, values = Box(x=(0, 1), t=(0, 30)), Box(x=(0, 0.5)), {mu: 2, a: 1, b: 2}
    process = SpaceTime(window, mu * sp.exp(-(x**2)), a * sp.exp(-b * lag), at_risk=1 - x / 2)
    pattern, (law, params) = process.simulate(values, seed=1), process.as_law(region)
    expected = cl.diagnose(law, pattern.to_history(region, outside=True), params | values).summary().expected
    parts = [process.compensator(pattern, part, values)(30) for part in (region, Box(x=(0.5, 1)))]
    assert list(expected) == pytest.approx(parts)
    law, params = SpaceTime(SEASON, mu * x * t).as_law(region)
    assert (law, params) == (cl.Law({cl.CountingProcess("N"): mu * t / 8}), {})


# Bad input and limits

ONE = PointPattern.from_frame({"x": [0.5], "y": [0.5]}, SQUARE)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Box(x=(1, 0)), ValueError, "end after it starts"),
        (lambda: Box(x=(0, np.inf)), ValueError, "finite"),
        (lambda: Box(east=(0, 1)), ValueError, "axes x, y, z and t"),
        (lambda: Ball(1, t=(0, 1)), ValueError, "centre in space"),
        (lambda: Poisson(DISC, 1), TypeError, "window is a Box"),
        (lambda: Poisson(SQUARE, "x"), TypeError, "Expected"),
        (lambda: Poisson(SQUARE, t), ValueError, "may hold only x, y, parameters"),
        (lambda: Poisson(SQUARE, cl.CountingProcess("N").left), ValueError, "holds a process"),
        (lambda: Poisson(SQUARE, mu).simulate(), ValueError, "No value is given for mu"),
        (lambda: Poisson(SQUARE, mu).simulate({"nu": 1}), ValueError, "not among the unknowns"),
        (lambda: Poisson(SQUARE, x).simulate({x: 1}), ValueError, "coordinate"),
        (lambda: Poisson(SQUARE, x - 0.5).void_probability(), ValueError, "at least 0"),
        (lambda: Poisson(SQUARE, 1 / x).simulate(), ValueError, "finite"),
        (lambda: Poisson(SQUARE, 1e9).simulate(), cl.SimulationError, "limit is 10,000,000"),
        (lambda: Poisson(SQUARE, 1).void_probability(Ball(0.2, x=0.1, y=0.5)), ValueError, "leaves the window"),
        (lambda: Poisson(SQUARE, 1).first_event(around=(2, 0.5)), ValueError, "strictly inside"),
        (lambda: Poisson(SQUARE, 1).first_event(DISC), ValueError, "around="),
        (lambda: Poisson(SQUARE, 1).first_event()(0.6), ValueError, "runs from 0 to 0.5"),
        (lambda: Cluster(SQUARE, 1, 1, 1 / (1 + r**3)).simulate(), ValueError, "does not die out"),
        (lambda: Cluster.thomas(SEASON, 1, 1, 0.1), ValueError, "duration="),
        (lambda: Cluster.thomas(SQUARE, 1, -1, 0.1).simulate(), ValueError, "offspring"),
        (lambda: Cluster.thomas(LINE, 1, 1, 0.1).first_event().law, cl.CannotDerive, "Only a Poisson"),
        (lambda: LogGaussianCox(SQUARE, 0, r <= 0.3, cells=9).simulate(), ValueError, "no covariance"),
        (lambda: LogGaussianCox(SQUARE, 0, sp.exp(-r), cells=65), ValueError, "limit is 4,096"),
        (lambda: Gibbs.strauss(SQUARE, 9, 1.5, 0.1).simulate(), ValueError, "from 0 to 1"),
        (lambda: Gibbs.hard_core(SQUARE, 9, sp.Symbol("r")), ValueError, "rename it"),
        (lambda: Gibbs.hard_core(SQUARE, 5000, 0.05).simulate(seed=0), cl.SimulationError, "Lower the activity"),
        (lambda: Determinantal(LINE, 1.1 * SINE).void_probability(Box(t=(0, 0.1))), ValueError, "eigenvalue 1.1 "),
        (lambda: Determinantal(LINE, t / 100).simulate(), ValueError, "not symmetric"),
        (lambda: Determinantal(LINE, sp.exp(sp.I * r)), ValueError, "complex"),
        (lambda: Determinantal(LINE, sp.sin(t - other(t)) / (t - other(t))), ValueError, "two points meet"),
        (lambda: Determinantal(LINE, 1 / r), ValueError, "no finite limit"),
        (lambda: Determinantal(SQUARE, 3000 * sp.exp(-1e4 * r**2)).simulate(), ValueError, "3,000 nodes"),
        (lambda: Permanental(LINE, sp.cos(r) - 0.5).simulate(), ValueError, "below 0"),
        (lambda: Permanental(LINE, 1, shape=0.7), ValueError, "1/2, 1, 3/2"),
        (lambda: SpaceTime(SQUARE, 1), ValueError, "needs time"),
        (lambda: SpaceTime(SEASON, 1, at_risk=2).simulate(), ValueError, "from 0 to 1"),
        (lambda: SpaceTime(LINE, 9, 30 * sp.exp(-lag)).simulate(seed=0), cl.SimulationError, "Lower the"),
        (lambda: SpaceTime(SEASON, 1, sp.exp(-r - lag)).as_law(), cl.CannotDerive, "a count forgets"),
        (lambda: SpaceTime(SEASON, 1, sp.exp(-lag)).void_probability(DISC), cl.CannotDerive, "outside the region"),
        (lambda: SpaceTime(SEASON, 1).compensator(ONE), ValueError, "has the window"),
        (lambda: PointPattern.from_frame({"x": [0.5, 2], "y": [0, 0]}, SQUARE), cl.DataError, "outside.* row 1"),
        (lambda: PointPattern.from_frame({"x": [np.nan], "y": [0]}, SQUARE), cl.DataError, "missing"),
        (lambda: PointPattern.from_frame({"t": [1, 2, 1]}, LINE).to_history(), cl.DataError, "another point"),
        (lambda: ONE.to_history(), ValueError, "no time axis"),
        (lambda: ONE.gap_variation(), ValueError, "no gaps"),
    ],
)
def test_bad_input_is_refused_quickly(call, error, words):
    start = time.process_time()
    with pytest.raises(error, match=words):
        call()
    assert time.process_time() - start < 5


def test_doubtful_numbers_warn():
    with pytest.warns(cl.ConvergenceWarning, match="neighbouring cells"):
        LogGaussianCox(SQUARE, 0, sp.exp(-30 * r), cells=8).simulate()
    with pytest.warns(cl.ConvergenceWarning, match="seldom empty"):
        assert math.isnan(Gibbs.hard_core(LINE, 2, 0.1).void_probability(draws=20).std_error)
    with pytest.warns(cl.ConvergenceWarning, match="last refinement"):
        Poisson(LINE, t**-0.95).void_probability()


def test_everything_is_shown_pickled_and_drawn_with_names_as_text():
    def displays(value):
        return [getattr(value, f"_repr_{kind}_", str)() for kind in ("latex", "html")]

    values, exports = spatial_objects(HOSTILE), [getattr(spatial, name) for name in spatial.__all__]
    assert all(export.__doc__ for export in exports)
    assert all(any(isinstance(value, kind) for value in values) for kind in filter(inspect.isclass, exports))
    for value in values:
        latex, html = displays(value)
        assert latex
        assert r"\evil" not in latex + cl.latex(value)
        assert "<script>" not in html
        assert displays(pickle.loads(pickle.dumps(value))) == [latex, html]
    for value in {type(value): value for value in values if hasattr(value, "plot")}.values():
        getattr(value, "plot_field", value.plot)().figure.canvas.draw()


def test_a_void_probability_takes_a_level_and_the_repr_has_the_cells():
    process = LogGaussianCox(LINE, -1, 1, cells=7)
    found = process.void_probability(level=0.5, draws=200)
    assert (found.level, found.upper - found.value) == pytest.approx((0.5, 0.67449 * found.std_error), rel=1e-5)
    assert repr(process).endswith(", cells=7)")
