"""Paired data, the calculus of the plane, and Dabrowska's estimator."""

import itertools
import pickle
from fractions import Fraction as Fr

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import cadlag as cl
from cadlag import ProductIntegral, integral, models, total
from cadlag.expressions import plane
from cadlag.verification.sheets import TICKS, Sheets

LONG = cl.datasets.retinopathy().to_frame()
EYES = cl.PairedData.from_long(LONG, "patient", "treated").pair(2, 1)
PAIR = cl.Pair()
(N1, N2), (Y1, Y2) = PAIR.counts, PAIR.at_risk
DABROWSKA = models.Dabrowska().expression
FIRST, SECOND = (integral(1 / total(Y1 * Y2), total(x)) for x in (N1 * Y2, Y1 * N2))
BOTH = integral(1 / total(Y1 * Y2), total(N1 * N2))
PROCESSES = [
    DABROWSKA,
    FIRST,
    FIRST.left + SECOND.jump * BOTH.jump,
    total((N1 - Y2 / 3) ** 2 * (1 + N2.jump)) / total(1),
    integral(ProductIntegral(-BOTH).left + FIRST, total(N1 * N2) ** 2),
    ProductIntegral(ProductIntegral(BOTH / 2) * total(N2)).jump,
    cl.optional_variation(ProductIntegral(FIRST), total(N2)),
]
member = st.tuples(st.integers(1, 3), st.booleans())


def read(rows):
    return cl.PairedData.from_frame(pd.DataFrame(rows, columns=["time1", "event1", "time2", "event2"]))


def test_long_and_wide_tables_agree():
    shuffled = cl.PairedData.from_long(LONG.sample(frac=1, random_state=0), "patient", "treated")
    assert list(shuffled.to_frame().columns) == ["patient", "age", "time1", "time2", "event1", "event2"]
    assert shuffled.summary().events.tolist() == LONG.groupby("treated").event.sum().tolist()
    wide = cl.PairedData.from_frame(shuffled.to_frame(), ["time2", "time1"], ["event2", "event1"])
    assert models.Dabrowska().fit(wide)(12, 24) == models.Dabrowska().fit(EYES)(12, 24)


def test_unpaired_rows_are_named():
    with pytest.raises(cl.DataError, match=r"unpaired in row 2 \(14\)"):
        cl.PairedData.from_long(LONG.drop(3), "patient", "treated")
    with pytest.raises(cl.DataError, match="one member twice in rows 0 "):
        cl.PairedData.from_long(LONG.assign(treated=[1, 1, *LONG.treated[2:]]), "patient", "treated")
    with pytest.raises(cl.DataError, match="'time2' is missing, which leaves a member unpaired, in row 1"):
        read([(1, 1, 2, 1), (1, 1, None, 1)])
    with pytest.raises(cl.DataError, match=r"'event1' has the causes \[1, 2\]"):
        read([(1, 1, 2, 1), (1, 2, 1, 1)])


@pytest.mark.parametrize("process", PROCESSES, ids=range(len(PROCESSES)))
@given(st.lists(st.tuples(member, member), min_size=1, max_size=6))
def test_the_lowered_code_against_the_definitions(process, rows):
    data, points = read([(*a, *b) for a, b in rows]), np.array(list(itertools.product([0.5, 1, 2, 2.5, 3], repeat=2)))
    sheets = Sheets([((a[0] * TICKS, b[0] * TICKS), (a[1], b[1])) for a, b in rows], {})
    expected = [
        sheets.value(cl.expressions.reading.plain(process), tuple(x)) for x in (points * TICKS).astype(int).tolist()
    ]
    assert cl.lower(process)(data, exact=True)(*points.T).tolist() == expected
    np.testing.assert_allclose(cl.lower(process)(data)(*points.T), np.array(expected, float), rtol=1e-9, atol=1e-12)


def test_each_node_of_the_plane_has_its_whole_identity_in_its_arguments():
    nodes = sp.Tuple(*PROCESSES, PAIR.mean(N1)).atoms(plane.Planar)
    assert len({type(x) for x in nodes}) == 8
    assert all(x.func(*x.args) == x == pickle.loads(pickle.dumps(x)) for x in nodes)


def test_dabrowska_agrees_with_mhazard():
    # mhazard 0.2.3, npSurv2(estimator = "dabrowska"), with the treated eye first
    expected = [0.825861608336, 0.57905064477, 0.685296400821, 0.474436381708, 0.522826721397, 0.781426189462]
    surface = models.Dabrowska().fit(EYES)
    np.testing.assert_allclose(surface([6, 12, 24, 36, 50, 30], [6, 24, 12, 36, 20, 0]), expected, rtol=1e-10)
    margin = models.KaplanMeier().fit(EYES.margin(2))
    np.testing.assert_allclose([surface(0, 30), surface.std_error(0, 30)], [margin(30), margin.std_error(30)])


def test_the_hazards_by_hand():
    surface = models.Dabrowska().fit(read([(1, 1, 1, 1), (2, 1, 2, 1), (3, 1, 3, 1)]))
    assert surface(2, 2) == pytest.approx(1 / 3)
    # Two pairs have a second time of at least 2, and one of them fails at 2 on the first axis.
    assert [x(2, 2) for x in surface.hazards.values()] == pytest.approx([1 / 2, 1 / 2, 1 / 3 + 1 / 2])
    assert surface.interaction(1, 1) == pytest.approx((1 / 9 - 1 / 3) / (4 / 9))


def test_with_no_censoring_the_error_is_binomial():
    times = np.random.default_rng(0).integers(0, 150, (700, 2)).cumsum(axis=1)
    surface, grid = models.Dabrowska().fit(read([(a, 1, b, 1) for a, b in times])), np.arange(-10, 330, 20)
    shares = ((times[:, 0, None, None] > grid[:, None]) & (times[:, 1, None, None] > grid)).mean(axis=0)
    np.testing.assert_allclose(surface(grid[:, None], grid), shares, atol=1e-12)
    np.testing.assert_allclose(surface.std_error(grid[:, None], grid), np.sqrt(shares * (1 - shares) / 700), atol=1e-12)


def test_independent_censoring_leaves_the_law_as_it_is():
    # A sample that holds every combination of a dependent law with a dependent censoring, in proportion.
    law, ends = [(1, 1), (1, 1), (1, 2), (2, 2), (3, 1), (3, 3)], [(1, 1), (2, 1), (1, 3), (3, 3), (3, 3)]
    data = read([(min(s, a), s <= a, min(t, b), t <= b) for s, t in law for a, b in ends])
    sheet = cl.lower(DABROWSKA)(data, exact=True)
    for s, t in itertools.product(range(4), repeat=2):
        assert sheet(s, t) == Fr(sum(a > s and b > t for a, b in law), 6)


@pytest.mark.parametrize(
    "process", [DABROWSKA, FIRST, integral(ProductIntegral(-BOTH).left + FIRST, BOTH)], ids=range(3)
)
def test_influences_against_adding_a_pair_to_a_large_sample(process):
    table, s, t = EYES.to_frame()[:40], np.array([20, 35.0]), np.array([30, 10.0])
    each = models.SurfaceEstimator(process).fit(cl.PairedData.from_frame(table)).influence(s, t)

    def with_copies(row, change):
        rows = table.index.repeat(200 + change * (table.index == row))
        return cl.lower(process)(cl.PairedData.from_frame(table.loc[rows]))(s, t)

    for row in (0, 1, 3, 6, 17):
        np.testing.assert_allclose(each[row], 100 * (with_copies(row, 1) - with_copies(row, -1)), 1e-3, 1e-12)


def test_a_band():
    surface = models.Dabrowska().fit(EYES)
    assert surface.band(window=((20, 20), (30, 30)), draws=20_000).critical_value == pytest.approx(1.96, abs=0.04)
    band = surface.band(window=((5, 40), (5, 40)))
    assert 2.6 < band.critical_value < 3.3
    assert band(20, 30)[0] < surface.interval(20, 30)[0]
    assert np.isnan(band(50, 30)).all()


def test_a_mean_under_a_law_and_a_counterexample_that_runs_again():
    law = {(1, 2): Fr(1, 4), (2, 1): 0.5, (2, 2): Fr(1, 4)}
    hazard = integral(1 / PAIR.mean(Y1 * Y2), PAIR.mean(N1 * Y2))
    assert cl.lower(hazard)(params={PAIR: law}, exact=True)(1, [1, 2]).tolist() == [Fr(1, 4), Fr(1, 2)]
    with pytest.raises(ValueError, match="sum to 1"):
        cl.lower(hazard)(params={PAIR: {(1, 2): 0.5}})
    c = sp.Symbol("c", positive=True)
    assert cl.verify(cl.Equal(integral(c, BOTH), integral(c / total(Y1 * Y2), total(N1 * N2)))).method == "symbolic"
    assert cl.verify(cl.Equal(ProductIntegral(c * N1), 1 + c * N1), samples=20)
    # With censoring, the estimate is no longer the share of pairs without an event.
    assert cl.verify(cl.Equal(DABROWSKA, total((1 - N1) * (1 - N2)) / total(1))).holds is False


def test_the_line_and_the_plane_do_not_mix():
    N = cl.CountingProcess("N")
    mixed = (lambda: cl.lower(total(N1 * N))(EYES), lambda: cl.lower(BOTH * cl.t)(EYES), lambda: cl.lower(N1)(EYES))
    law = cl.Law({N: 1})
    for call in (
        *mixed,
        lambda: N1(3),
        lambda: cl.doob_meyer(N1, law),
        lambda: cl.Law({N: Y1}),
        lambda: integral(Y1, N),
    ):
        with pytest.raises(cl.CannotDerive):
            call()
    with pytest.raises(ValueError, match="no differential in the plane"):
        integral(1, total(Y1 * Y2))


def test_too_many_cells_are_refused():
    with pytest.raises(cl.DataError, match="limit is 50,000,000"):
        models.Dabrowska().fit(read([(k, 1, k, 1) for k in range(7100)]))


def test_the_three_figures():
    surface = models.Dabrowska().fit(cl.PairedData.from_frame(EYES.to_frame()[:60]))
    assert surface.plot().collections[0].get_array()[0, 0] == 1
    assert surface.plot(kind="3d").name == "3d"
    line = surface.plot(kind="slices", s=[20]).lines[0]
    assert np.interp(33, *line.get_data()) == pytest.approx(surface(20, 33))
