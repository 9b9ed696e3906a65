"""What the studies of coverage and size share. A case yields, for one sample, its quantities by name."""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed


def parameter(fit, name, truth):
    row = fit.summary().loc[name]
    return {"truth": truth, "estimate": row.estimate, "covers": row.lower <= truth <= row.upper}


def point(curve, time, truth):
    lower, upper = curve.interval(time)
    return {"truth": truth, "estimate": curve(time), "covers": lower <= truth <= upper}


def naive(row):
    """Of an estimator that is not expected to cover."""
    return {"truth": row["truth"], "estimate": row["estimate"], "naive covers": row["covers"]}


def size(test):
    return {"covers": test.p_value >= 0.05}


def replicate(case, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = list(case(np.random.default_rng(seed)))
    return [{"quantity": name, **row, "warned": bool(caught)} for name, row in found]


def measured(case, seeds):
    rows = [row for found in Parallel(-1)(delayed(replicate)(case, seed) for seed in seeds) for row in found]
    return pd.DataFrame(rows).astype({"covers": float}).groupby("quantity", sort=False).mean()


def too_bold(table, count):
    return table.covers < 0.95 - 3 * np.sqrt(0.95 * 0.05 / count)


def main(cases, count, documented=()):
    """The command line may give another count and some cases. The manual says that ``documented`` ones fall short."""
    count, names = int(sys.argv[1]) if len(sys.argv) > 1 else count, sys.argv[2:]
    failed = []
    for name in names or cases:
        table = measured(cases[name], range(count))
        if (bold := too_bold(table, count)).any():
            again = measured(cases[name], range(count, 3 * count))
            table["again"] = again.covers
            failed += [name] * bool(name not in documented and (bold & too_bold(again, 2 * count)).any())
        print(name, table.round(3).to_string(), sep="\n", flush=True)
    return ", ".join(failed) or 0
