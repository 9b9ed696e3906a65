"""The data and values of reference/models.R."""

import numpy as np
import pandas as pd
from references import FOLDER

import cadlag as cl

TIED = pd.read_csv(FOLDER / "simulated.csv").assign(
    site=np.array(["north", "south", "west"])[np.arange(1, 81) % 3], family=np.arange(80) % 20
)
UNTIED = pd.read_csv(FOLDER / "untied.csv").assign(
    cause=lambda x: x.event * (1 + (np.arange(1, 151) % 3 == 0)), entry=lambda x: x.time * (np.arange(1, 151) % 4) / 5
)
PATHS = pd.read_csv(FOLDER / "paths.csv").assign(Z=lambda x: x.id % 7 / 7)
TIMES, NEW = [2, 5, 8.5, 12], {"G": 1, "Z": 0.5, "site": "south"}
R = pd.read_csv(FOLDER / "models.csv").groupby("case").value.agg(list)


def read(frame=TIED, **roles):
    return cl.EventHistory.from_frame(frame, **roles)


def as_in_r(case, *values, rtol=1e-6, atol=1e-9):
    np.testing.assert_allclose(np.concatenate([np.ravel(x) for x in values]), R[case], rtol=rtol, atol=atol)


def fit_as_in_r(case, fit, *more, rtol=1e-6):
    as_in_r(case, fit.params, fit.std_errors, *more, rtol=rtol)


def curve_as_in_r(case, curve, times=TIMES):
    as_in_r(case, curve(times), curve.std_error(times))


def by_reweighting(read_fit, frame, subjects, unit=None, step=1e-4):
    """The derivative of some numbers in each of these subjects' weights, by fitting again."""
    own = frame.index if unit is None else frame[unit]
    moved = ([np.ravel(read_fit(frame.assign(w=1 + x * (own == k)))) for x in (step, -step)] for k in subjects)
    return np.array([(up - down) / (2 * step) for up, down in moved])
