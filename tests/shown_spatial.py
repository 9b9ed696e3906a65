"""One value of each kind in cadlag.spatial, built on a name of the test's choice, and a cohort with places."""

import networkx as nx
import numpy as np
import pandas as pd
import sympy as sp

import cadlag as cl
from cadlag import models, spatial
from cadlag.models.regression.spatial_frailty import SpatialFrailty
from cadlag.spatial import lag, r, x


def cohort(size=240, seed=3):
    """Subjects in the 20 areas of a 5 by 4 grid, with late entry and tied times. The stream of RandomState is fixed."""
    rng, area = np.random.RandomState(seed), np.arange(size) % 20
    rows = pd.DataFrame({"area": area, "x": area // 4 / 4, "y": area % 4 / 3, "z": rng.normal(size=size).round(2)})
    field = np.sin(5 * rows.x) * np.cos(3 * rows.y) + 0.3 * rng.normal(size=20)[area]
    time, end = rng.exponential(size=size) / np.exp(0.5 * rows.z + field), rng.uniform(0.5, 4, size)
    entry = rng.randint(3, size=size) / 20
    time, event = entry + np.ceil(20 * np.minimum(time, end)) / 20, (time <= end).astype(int)
    return rows.assign(sex=rng.randint(2, size=size), entry=entry, time=time.round(2), event=event)


def areas():
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 4), ordering="sorted", label_attribute="pos")


def spatial_objects(name):
    rate, line = sp.Symbol(name, positive=True), spatial.Box(x=(0, 4))
    window = spatial.Box(x=(0, 1), t=(0, 3))
    processes = [
        spatial.Poisson(line, rate * sp.exp(-(x**2))),
        spatial.Cluster.thomas(line, rate, 2, 0.2),
        spatial.LogGaussianCox(line, 0, rate * sp.exp(-r), cells=32),
        spatial.Gibbs.hard_core(line, rate, 0.2),
        spatial.Determinantal(line, rate * sp.exp(-4 * r**2)),
        spatial.Permanental(line, rate * sp.exp(-(r**2))),
        excited := spatial.SpaceTime(window, rate * 4, sp.exp(-lag - r**2)),
    ]
    curves = [process.first_event(params={rate: 1}, draws=250) for process in processes]
    pattern = spatial.PointPattern.from_frame({name: [0.2, 0.5, 0.6], "t": [1, 2, 2.5]}, window, x=name)
    compensation = excited.compensator(pattern, params={rate: 1})
    term = name.replace("`", "") + " z"
    history = cl.EventHistory.from_frame(cohort().rename(columns={"z": term, "x": name + " x"}), entry="entry")
    model = SpatialFrailty(f"`{term}`", coordinates=(name + " x", "y"), covariance=rate * sp.exp(-3 * r))
    fit = model.fit(history)
    residuals = spatial.residual_map(models.Cox(f"`{term}`").fit(history), model.coordinates, draws=19)
    derived = [*processes, *curves, compensation, model, fit, residuals]
    return [window, spatial.Ball(0.1, x=0.5), pattern, *derived, *(value.derivation for value in derived)]
