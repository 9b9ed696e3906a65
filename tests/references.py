"""The data and values of reference/comparisons.R."""

from pathlib import Path

import numpy as np
import pandas as pd

import cadlag as cl

FOLDER = Path(__file__).parent / "reference"
DATA = pd.read_csv(FOLDER / "simulated.csv")
DATA = DATA.assign(K=pd.cut(DATA.Z, [-9, -0.5, 0.4, 9], labels=False) + 1, pair=DATA.index // 2)
TIMES = [2, 5, 8.5, 12]
_VALUES = pd.read_csv(FOLDER / "comparisons.csv")


def sample(**roles):
    return cl.EventHistory.from_frame(DATA, **roles)


def agrees_with_r(actual, case, rtol=1e-9):
    np.testing.assert_allclose(np.ravel(actual), _VALUES.query("case == @case")["value"], rtol=rtol)
