"""One value of each class of the instrumental models, built on a name of the test's choice."""

import numpy as np

import cadlag as cl
from cadlag import models


def instrument_objects(name):
    rng = np.random.default_rng(0)
    g = np.arange(120) % 2
    x = g + rng.uniform(size=120)
    table = {"time": rng.exponential(1 / (0.5 + 0.3 * x)), "event": np.ones(120, dtype=int), name: x, "g": g}
    stated = [models.IVAdditive(name, "g", until=0.8), models.IVCox(name, "g")]
    fits = [model.fit(cl.EventHistory.from_frame(table)) for model in stated]
    return [*stated, *fits, fits[0].strength, fits[0].cumulative[name], *(x.derivation for x in stated)]
