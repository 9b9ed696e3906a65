import datetime
import math

import attrs
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from objects import N, Y
from references import DATA, TIMES, sample

import cadlag as cl
from cadlag import models, t

RATES = pd.DataFrame(
    [(age, year, sex, (1 + age / 50) * (1 + (year > 2000)) * (1 + (sex == "M")) / 100)
     for age in (0, 60, 61, 65) for year in (1990, 2001) for sex in "FM"],
    columns=["age", "year", "sex", "rate"],
)  # fmt: skip
TABLE = cl.LifeTable.from_frame(RATES, "rate", clocks=["age", "year"], by="sex", unit="years")


def one(**columns):
    return cl.EventHistory.from_frame(
        {"time": [3], "event": [1], "age": [59.5], "year": [2000], "sex": ["f"]} | columns
    )


def test_rows_are_cut_at_birthdays_and_new_years():
    # The subject turns 60 at 0.5, reaches 2001 at 1, and turns 61 at 1.5.
    background = cl.lower(cl.integral(Y * cl.Covariate("background"), t))(attached := TABLE.attach(one()))
    assert background([0.5, 1, 1.5, 9]) == pytest.approx(np.cumsum([0.005, 0.011, 0.022, 1.5 * 0.0444]))
    assert (len(attached), attached.n_subjects, cl.lower(N)(attached)([2.9, 3]).tolist()) == (4, 1, [0, 1])


def test_days_dates_and_chances_give_the_same():
    chances = RATES.assign(q=-np.expm1(-RATES.rate))
    table = cl.LifeTable.from_frame(chances, probability="q", clocks=["age", "year"], by="sex")
    history = one(time=pd.to_timedelta([3 * 365.25], "D"), year=pd.to_datetime(["2000-01-01"]))
    expected = [models.OneSampleLogRank(x).test(h).table.expected.item() for x, h in ((table, history), (TABLE, one()))]
    assert expected == pytest.approx([0.1046] * 2)


def test_excess_against_a_direct_sum_over_a_fine_grid():
    rows = DATA.assign(age=55 + 3 * DATA.Z, year=1995.25, sex=np.where(DATA.G, "M", "F"))
    history, middles = cl.EventHistory.from_frame(rows, entry="entry", weight="weight"), np.arange(0.005, 12, 0.01)
    ages = rows.age.to_numpy()[:, None] + middles
    bands = np.array([0, 60, 61, 65])[np.searchsorted([0, 60, 61, 65], ages) - 1]
    rates = (1 + bands / 50) * (1 + (middles > 5.75)) * (1 + rows.G.to_numpy()[:, None]) / 100
    at_risk = (
        rows.weight.to_numpy()[:, None] * (rows[["entry"]].to_numpy() < middles) * (middles < rows[["time"]].to_numpy())
    )
    expected = 0.01 * ((at_risk * rates).sum(axis=0) / at_risk.sum(axis=0)).sum()
    excess, hazard = models.ExcessMortality(TABLE).fit(history), models.NelsonAalen().fit(history)
    assert (excess(12), excess.std_error(12)) == pytest.approx((hazard(12) - expected, hazard.std_error(12)))
    corrected, survival = models.CorrectedSurvival(TABLE).fit(history), models.KaplanMeier().fit(history)
    assert corrected(12) == pytest.approx(survival(12) * math.exp(expected))
    assert corrected.std_error(12) == pytest.approx(corrected(12) * hazard.std_error(12))


def test_the_background_may_be_a_formula():
    excess = models.ExcessMortality(sp.exp(t / 10) / 50).fit(sample())
    np.testing.assert_allclose(
        excess(TIMES), models.NelsonAalen().fit(sample())(TIMES) - np.expm1(np.divide(TIMES, 10)) / 5
    )


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda: TABLE.attach(one(sex=["female"])), "Code both alike"),
        (lambda: TABLE.attach(one(year=[1980])), "before the life table"),
        (lambda: TABLE.attach(attrs.evolve(one(), unit="days")), "is days"),
        (lambda: TABLE.attach(one(background=[1])), "already have"),
        (lambda: cl.LifeTable.from_frame(RATES, "rate", by="sex"), "several rates"),
        (lambda: cl.LifeTable.from_frame(RATES.assign(q=1), probability="q"), "below 1"),
        (lambda: cl.LifeTable.from_frame(RATES[:1], "rate").attach(one()), "unit="),
        (
            lambda: cl.LifeTable.from_frame(RATES[1:], "rate", clocks=["age", "year"], by="sex", unit="years").attach(
                one()
            ),
            "no rate",
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_table_that_does_not_fit_is_refused(run, words):
    with pytest.raises(cl.DataError, match=words):
        run()


def test_an_age_in_days_and_a_negative_hazard_are_noticed():
    with pytest.warns(UserWarning, match="in years"):
        TABLE.attach(one(age=[21_000]))
    with pytest.raises(ValueError, match="negative during follow-up"):
        models.OneSampleLogRank(0.01 - t / 500).test(sample())


def test_the_table_of_an_attached_history_has_its_pieces():
    table = TABLE.attach(one(year=[datetime.date(2000, 1, 1)])).to_frame()
    assert table[["id", "entry", "time", "event"]].to_numpy().T.tolist() == [
        [0, 0, 0, 0],
        [0, 0.5, 1, 1.5],
        [0.5, 1, 1.5, 3],
        [0, 0, 0, 1],
    ]
