"""One value of each Bayesian kind, built on a name of the test's choice."""

import warnings

import numpy as np

import cadlag as cl
from cadlag import models, t


def bayesian_objects(name):
    rows = {"id": [1, 1, 2, 3], "start": [0, 1, 0, 0], "stop": [1, 3, 2, 4], "source": [name, "ill", name, name]}
    paths = cl.EventHistory.from_transitions(rows | {"target": ["ill", "dead", "ill", name]})
    beta, gamma = models.BetaProcess({(name, "ill"): t / 5, ("ill", "dead"): t / 9}), models.GammaProcess(t / 5, 2)
    states = models.BayesianMultistate(prior=beta).fit(paths, draws=20, resolution=0.1, seed=1)
    g, u, v = np.random.default_rng(1).normal(size=(3, 30))
    history = cl.EventHistory.from_frame({"time": np.exp(g + u + v), "event": g < 1, name: 2 * g + u, "g": g})
    with warnings.catch_warnings(action="ignore", category=cl.ConvergenceWarning):
        chains = models.BayesianIV(name, "g").fit(history, chains=2, draws=20, warmup=10, seed=1)
    return [
        *(beta, gamma, models.BayesianMultistate(prior=gamma), states.model, states.model.expression, states),
        *(states.derivation, states.occupation(), states.cumulative, states.occupation()[name]),
        *(states.occupation()[name].band(), chains.model, chains, chains.derivation, chains.expression),
    ]
