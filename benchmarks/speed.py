"""Times cadlag beside its peers, on the same data and in one run. Exits with 1 if a target is missed."""

import importlib
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from importlib.metadata import version
from pathlib import Path

import lifelines
import numpy as np
import pandas as pd
import survival

import cadlag as cl
from cadlag.__main__ import tour


def best_of(count, run):
    timings = []
    for _ in range(count):
        start = time.perf_counter()
        run()
        timings.append(time.perf_counter() - start)
    return min(timings)


def tour_derivations():
    """The slowest of the tour's symbolic stops, which runs first so that no cache is warm."""
    for module in ("hypothesis", "cadlag.models.estimator", "cadlag.verification.methods"):
        importlib.import_module(module)  # loading is no part of a derivation

    with tempfile.TemporaryDirectory() as folder:
        stops = tour(Path(folder) / "tour.png")
        yield "slowest derivation in the tour, s", max(best_of(1, lambda: str(next(stops)[1])) for _ in range(8)), 1


def kaplan_meier():
    rng, n = np.random.default_rng(0), 1_000_000
    death, censoring = rng.exponential(1, n), rng.exponential(2, n)
    frame = pd.DataFrame({"time": np.minimum(death, censoring), "event": (death <= censoring).astype(int)})

    def ours():
        curve = cl.models.KaplanMeier().fit(cl.EventHistory.from_frame(frame))
        return curve(1), curve.std_error(1)

    peers = {
        "lifelines": lambda: lifelines.KaplanMeierFitter().fit(frame["time"], frame["event"]),
        "survival": lambda: survival.survfit(survival.Surv(frame["time"].to_numpy(), frame["event"].to_numpy())),
    }
    np.testing.assert_allclose(ours()[0], peers["lifelines"]().predict(1), rtol=1e-8)
    seconds = {name: best_of(5, run) for name, run in peers.items()}
    own = best_of(5, ours)
    for name, value in {"cadlag": own, **seconds}.items():
        yield f"Kaplan–Meier, {name} {version(name)}, s", value, None
    yield "Kaplan–Meier over the fastest peer", own / min(seconds.values()), 0.2
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield "Kaplan–Meier, peak MB beyond the input", peak / 1e6, 300


def imports():
    def seconds(program):
        return best_of(7, lambda: subprocess.run([sys.executable, "-c", program], check=True))

    sympy = seconds("import sympy")
    yield "import cadlag over import sympy", seconds("import cadlag") / sympy, 1.3
    yield "the same, with the calculus loaded", seconds("from cadlag import Law, doob_meyer") / sympy, None


def main():
    warnings.simplefilter("ignore")
    missed = False
    for job in (tour_derivations, kaplan_meier, imports):
        for name, value, target in job():
            verdict = "" if target is None else f"target {target}" + ", MISSED" * (value > target)
            print(f"{name:45} {value:8.3f}  {verdict}")
            missed |= target is not None and value > target
    return missed


if __name__ == "__main__":
    sys.exit(main())
