"""Every family's first call in a new process, and its time and memory at a usual size and at ten times that.

Arguments name the jobs to run, which by default are all. Exits with the names of those that grow too fast, or whose
small example loads the compiler. Times are the processor's, and include making the history from a table.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd

import cadlag as cl
from cadlag import models

#: What a tenfold size may cost beyond its power of ten: a logarithm, and data that no longer fit in the cache.
SLACK = 2.2
SMALL, TIMES = 150, [0.5, 1]


def cohort(size):
    rng = np.random.default_rng(0)
    z, u, (x, y), g = *rng.normal(size=(2, size)), rng.random((2, size)), np.arange(size) % 2
    death, end = rng.exponential(np.exp(-0.5 * z - 0.5 * np.repeat(u, 5)[:size])), rng.uniform(0, 4, size)
    rows = pd.DataFrame({"time": np.minimum(death, end), "event": 1 * (death <= end), "z": z, "g": g, "x": x, "y": y})
    visits = rng.uniform(0, 0.8, (size, 4)).cumsum(axis=1)
    is_before = visits < death[:, None]
    rows = rows.assign(left=(visits * is_before).max(axis=1), right=np.where(is_before, np.inf, visits).min(axis=1))
    return rows.assign(cause=rows.event * (1 + (x > 0.6)), family=np.arange(size) // 5, dose=g + z / 4)


def survival(model, read, **roles):
    def job(rows):
        history = cl.EventHistory.from_frame(rows, **roles)
        return read((model.fit if hasattr(model, "fit") else model.test)(history))

    return cohort, job


def paths(size):
    rng, rows = np.random.default_rng(0), []
    ids, ill, now, end = np.arange(size), np.zeros(size, bool), np.zeros(size), rng.uniform(0, 4, size)
    while len(ids):
        stop, dies = np.minimum(now + rng.exponential(size=len(ids)), end), rng.random(len(ids)) < 0.4
        target = np.select([stop == end, dies, ill], ["censored", "dead", "well"], "ill")
        ends = {"start": now, "stop": stop, "source": np.where(ill, "ill", "well"), "target": target}
        rows.append(pd.DataFrame({"id": ids, "z": np.sin(ids), **ends}))
        ids, ill, now, end = (x[~dies & (stop < end)] for x in (ids, ~ill, stop, end))
    return pd.concat(rows).assign(event=lambda x: 1 * (x.target != "censored"), time=lambda x: x.stop)


def pairs(size):
    rng = np.random.default_rng(0)
    hidden, end = rng.exponential(size=(2, size)) / rng.gamma(2, 0.5, size), rng.exponential(3, (2, size))
    return dict(zip(("time1", "time2", "event1", "event2"), (*np.minimum(hidden, end), *(hidden <= end)), strict=True))


def panels(size):
    rng = np.random.default_rng(0)
    gaps = rng.uniform(0.1, 1, (size, 4))
    return {
        "id": np.arange(size).repeat(4),
        "time": gaps.cumsum(1).ravel(),
        "count": rng.poisson(gaps).cumsum(1).ravel(),
    }


def of(table, reader, model, read):
    return table, lambda rows: read(model.fit(reader(rows)))


def curve(found):
    return found.summary(TIMES)


def table(found):
    return found.summary()


def predicted(found):
    return found.summary(), found.predict({"z": 0, "x": 0.5, "y": 0.5}).summary(TIMES)


def hawkes(size):
    law = cl.zoo.hawkes()
    return cl.fit(law, cl.simulate(law, {"mu": 0.5, "a": 0.8, "b": 1.6}, until=size, seed=1)).diagnose().summary()


def jobs():
    """The usual size, the power of it that the job needs, the table, and the job."""
    states = partial(of, paths, cl.EventHistory.from_transitions)
    recurrent = partial(of, paths, partial(cl.EventHistory.from_frame, entry="start", id="id"))
    hidden, paired = partial(of, cohort, cl.IntervalData.from_frame), partial(of, pairs, cl.PairedData.from_frame)
    history, prior = cl.EventHistory.from_frame, models.BetaProcess(cl.t / 2)
    return {
        "Kaplan–Meier, with a band": (20_000, 1, *survival(models.KaplanMeier(), lambda x: x.band(TIMES))),
        "smoothed hazard": (5000, 1, *survival(models.NelsonAalen(), lambda x: x.smoothed().summary(TIMES))),
        "MaxCombo": (20_000, 1, *survival(models.MaxCombo("g"), table)),
        "Gray": (20_000, 1, *survival(models.Gray("g", 1), table, event="cause")),
        "Aalen–Johansen": (5000, 1, *states(models.AalenJohansen(), curve)),
        "mean function": (5000, 1, *recurrent(models.MeanFunction(), curve)),
        "Markov renewal kernel": (500, 1, paths, renewal),
        "Hawkes: simulate, fit and check": (20_000, 1, int, hawkes),
        "Cox, with checks": (10_000, 1, *survival(models.Cox("z + x"), lambda x: x.test_proportional_hazards())),
        "Andersen–Gill": (5000, 1, *recurrent(models.AndersenGill("z"), table)),
        "multistate Cox": (2000, 1, *states(models.MultistateCox("z"), lambda x: curve(x.predict({"z": 0})))),
        "semi-Markov Cox": (2000, 1, *states(models.SemiMarkovCox("z"), table)),
        "shared frailty": (2000, 1, *survival(models.SharedFrailty("z", cluster="family"), predicted)),
        "Fine–Gray": (10_000, 1, *survival(models.FineGray("z", cause=1), predicted, event="cause")),
        "Cox–Aalen": (5000, 1, *survival(models.CoxAalen("x", "z"), predicted)),
        "accelerated times": (10_000, 1, *survival(models.AcceleratedFailureTime("z"), predicted)),
        "Buckley–James": (2000, 1, *survival(models.BuckleyJames("z"), table)),
        "transformation": (2000, 1, *survival(models.Transformation("z"), predicted)),
        "Beran": (10_000, 1, *survival(models.Beran("x"), lambda x: curve(x.predict({"x": 0.5})))),
        "smoothed Cox": (500, 2, *survival(models.SmoothedCox("z", "x"), table)),
        "spatial frailty": (80, 3, *survival(models.SpatialFrailty("z"), table)),
        "points in space": (1000, 1, int, points),
        "Turnbull": (10_000, 1, *hidden(models.Turnbull(), table)),
        "Cox on intervals": (1000, 1, *hidden(models.Cox("z"), table)),
        "panel counts": (1000, 1, *of(panels, cl.PanelCounts.from_frame, models.PanelCountMean(), table)),
        "Dabrowska": (300, 2, *paired(models.Dabrowska(), table)),
        "Kendall's τ": (300, 2, *paired(models.KendallTau(), table)),
        "copula": (1000, 1, *paired(models.Copula(), table)),
        "cross-fitting": (1000, 1, cohort, lambda x: validated(history(x))),
        "posterior of states": (150, 1, *states(models.BayesianMultistate(prior=prior), curve)),
        "Bayesian instruments": (300, 1, cohort, lambda x: models.BayesianIV("dose", "g").fit(history(x), draws=200)),
        "G-estimator": (2000, 2, *survival(models.IVAdditive("dose", "g", until=1), table)),
        "structural Cox": (5000, 1, *survival(models.IVCox("dose", "g"), table)),
    }


def renewal(rows):
    return cl.lower(cl.MarkovRenewalKernel.from_history(cl.EventHistory.from_transitions(rows)).transition())()(TIMES)


def points(size):
    return cl.spatial.Poisson(cl.spatial.Box(x=(0, 1), y=(0, 1)), 2 * size * cl.spatial.x).simulate(seed=1).to_frame()


def validated(history):
    found = cl.cross_fit(models.Cox("z"), history, progress=False)
    return found.summary(), found.losses()


def seconds(run):
    start = time.process_time()
    run()
    return time.process_time() - start


def megabytes(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measured(name):
    size, power, make, job = jobs()[name]
    job(make(min(SMALL, size)))
    found = {"size": size, "power": power, "first call": time.process_time(), "compiled": "numba" in sys.modules}
    usual, tenfold = (partial(job, make(n)) for n in (size, 10 * size))
    found |= {"MB": megabytes(usual), "MB, tenfold": megabytes(tenfold), "s": min(seconds(usual), seconds(usual))}
    return found | {"s, tenfold": seconds(tenfold)}


def main(names):
    failed = []
    for name in names or jobs():
        with tempfile.TemporaryDirectory() as cache:
            setting = os.environ | {"CADLAG_CACHE_DIR": cache, "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}
            done = subprocess.run([sys.executable, __file__, "--alone", name], env=setting, stdout=subprocess.PIPE)
        if done.returncode:
            failed.append(name)
            continue
        x = json.loads(done.stdout)
        growth = [x[f"{unit}, tenfold"] / x[unit] for unit in ("s", "MB")]
        failed += [name] * (x["compiled"] or max(growth) > SLACK * 10 ** x["power"])
        costs = f"{x['s']:.2g} | {growth[0]:.0f} | {x['MB']:.0f} | {growth[1]:.0f}"
        print(f"| {name} | {x['first call']:.1f} | {x['size']:,} | {costs} | {10 ** x['power']} |", flush=True)
    return ", ".join(failed) or 0


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--alone"]:
        print(json.dumps(measured(sys.argv[2])))
    else:
        sys.exit(main(sys.argv[1:]))
