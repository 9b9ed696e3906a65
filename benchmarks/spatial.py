"""Does the spatial frailty model recover the truth and cover it, and does the residual map's test hold its size?

The samples come from numpy alone. The hazard is exp(Z/2 + w) for a standard normal Z, and censoring is uniform on
(0, 4). An interval that a warning withheld is left out of the coverage, and "given" is the share that were not.
Exits with 1 if the interval of β or the size of the test is too bold by three errors.
"""

import sys
import warnings

import networkx as nx
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import cadlag as cl
from cadlag import models
from cadlag.models.regression.spatial_frailty import SpatialFrailty
from cadlag.spatial import residual_map

BETA, VARIANCE, RANGE, DEPENDENCE = 0.5, 0.5, 0.2, 3
GRAPH = nx.convert_node_labels_to_integers(nx.grid_2d_graph(8, 8))


def cohort(rng, field, z=None, end=None, **columns):
    z = rng.normal(size=len(field)) if z is None else z
    end = rng.uniform(0, 4, len(field)) if end is None else end
    time = rng.exponential(size=len(field)) / np.exp(BETA * z + field)
    return cl.EventHistory.from_frame({"z": z, "time": np.minimum(time, end), "event": time <= end, **columns})


def row(name, truth, estimate, lower, upper):
    covers = np.nan if np.isnan(lower) else float(lower <= truth <= upper)
    return {"quantity": name, "truth": truth, "estimate": estimate, "covers": covers}


def rows_of(fit, history, truths, place, field):
    """The parameters, the survival to time 1 of a subject with Z = 0 at a place, and what Cox's model makes of β."""
    for name, truth in {"z": BETA, **truths}.items():
        yield row(name, truth, *fit.summary().loc[name, ["estimate", "lower", "upper"]])
    curve = fit.predict({"z": 0, **place})
    yield row("S(1) at a place", np.exp(-np.exp(field)), curve(1), *curve.interval(1))
    yield row("z, by Cox", BETA, *models.Cox("z").fit(history).summary().loc["z", ["estimate", "lower", "upper"]])


def at_points(places, subjects):
    def case(rng):
        spots, own = rng.random((places + 1, 2)), np.arange(subjects) % places
        field = np.linalg.cholesky(VARIANCE * np.exp(-cdist(spots, spots) / RANGE)) @ rng.normal(size=places + 1)
        history = cohort(rng, field[own], x=spots[own, 0], y=spots[own, 1])
        fit, new = SpatialFrailty("z").fit(history), dict(zip("xy", spots[-1], strict=True))
        return rows_of(fit, history, {"variance": VARIANCE, "range": RANGE}, new, field[-1])

    return case


def in_areas(rng):
    precision = (np.eye(64) + DEPENDENCE * nx.laplacian_matrix(GRAPH).toarray()) / (1 + DEPENDENCE) / VARIANCE
    field, own = np.linalg.cholesky(np.linalg.inv(precision)) @ rng.normal(size=64), np.arange(640) % 64
    history = cohort(rng, field[own], area=own)
    fit = SpatialFrailty("z", coordinates="area", graph=GRAPH).fit(history)
    return rows_of(fit, history, {"variance": VARIANCE, "dependence": DEPENDENCE}, {"area": 27}, field[27])


def mapped(rng, *, trend=0, hot=0, size=300):
    """A trend puts x into Z and makes follow-up ten times as long in the east. ``hot`` is the log ratio in a disc."""
    x, y = rng.random((2, size))
    z, end = rng.normal(size=size) + 3 * trend * (x - 0.5), rng.uniform(0, 4, size) * 10 ** (trend * (x - 1))
    history = cohort(rng, hot * (np.hypot(x - 0.3, y - 0.7) < 0.2), z, end, x=x, y=y)
    return residual_map(models.Cox("z").fit(history), draws=199, seed=rng).p_value


FITS = {
    "400 subjects at 100 places": (at_points(100, 400), 200),
    "250 subjects, each at its own place": (at_points(250, 250), 100),
    "640 subjects in 64 areas": (in_areas, 150),
}
MAPS = {
    "no cluster": ({}, 1000),
    "no cluster, with trends": ({"trend": 1}, 1000),
    "doubled in a disc": ({"hot": np.log(2)}, 200),
}


def main(scale):
    failed = []
    for name, (case, count) in FITS.items():
        with warnings.catch_warnings(action="ignore", category=cl.ConvergenceWarning):
            rows = pd.DataFrame([x for seed in range(scale * count) for x in case(np.random.default_rng(seed))])
        table = rows.groupby("quantity", sort=False).agg(
            truth=("truth", "mean"),
            mean=("estimate", "mean"),
            median=("estimate", "median"),
            covers=("covers", "mean"),
            given=("covers", lambda x: x.notna().mean()),
        )
        print(f"{name}, {scale * count} samples", table.round(3).to_string(), sep="\n", flush=True)
        failed += [name] * bool(table.covers["z"] < 0.95 - 3 * np.sqrt(0.95 * 0.05 / (scale * count)))
    for name, (options, count) in MAPS.items():
        rejects = np.mean([mapped(np.random.default_rng(seed), **options) <= 0.05 for seed in range(scale * count)])
        print(f"Residual map, {name}: {rejects:.3f} of {scale * count} reject at 5%", flush=True)
        failed += [name] * bool("hot" not in options and rejects > 0.05 + 3 * np.sqrt(0.95 * 0.05 / (scale * count)))
    return ", ".join(failed) or 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 1))
