"""Times the G-estimator with standard errors beside a plain recursion. Exits with 1 if a target is missed."""

import sys
import time
import tracemalloc
from functools import partial

import numpy as np

import cadlag as cl
from cadlag import models

TIMES = np.array([0.5, 1, 1.5, 2])


def cohort(n):
    rng = np.random.default_rng(0)
    g, u = rng.binomial(1, 0.5, n), rng.uniform(size=n)
    x = g + u + rng.uniform(size=n)
    hidden, end = rng.exponential(1 / (0.1 + 0.2 * x + 0.4 * u)), np.minimum(rng.exponential(6, n), 2)
    return {"time": np.minimum(hidden, end), "event": hidden <= end, "x": x, "g": g}


def ours(frame):
    curve = models.IVAdditive("x", "g").fit(cl.EventHistory.from_frame(frame)).cumulative["x"]
    return curve(TIMES), curve.std_error(TIMES)


def direct(frame):
    """The estimate alone, on sorted times with no ties."""
    order = np.argsort(frame["time"])
    x, g, events = frame["x"][order], (frame["g"] - frame["g"].mean())[order], np.flatnonzero(frame["event"][order])
    path = [0.0]
    for k in events:
        weights = g[k:] * np.exp(path[-1] * x[k:])
        path.append(path[-1] + weights[0] / (weights @ x[k:]))
    return np.array(path)[np.searchsorted(frame["time"][order][events], TIMES, "right")]


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def instruments():
    peaks = []
    for n in (5_000, 20_000):
        frame = cohort(n)
        np.testing.assert_allclose(ours(frame)[0], direct(frame), rtol=1e-9)
        own, plain = (min(seconds(partial(run, frame)) for _ in range(3)) for run in (ours, direct))
        tracemalloc.start()
        ours(frame)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        yield f"G-estimator with errors on {n:,}, s", own, None
        yield "the same, over a plain recursion with no errors", own / plain, None
        yield "the same, peak MB", peaks[-1], None
    yield "G-estimator, memory over n, at 20,000 over 5,000", peaks[1] / peaks[0] / 4, 1.2


if __name__ == "__main__":
    missed = False
    for name, value, target in instruments():
        print(f"{name:52} {value:8.3f}  {'' if target is None else f'target {target}'}")
        missed |= target is not None and value > target
    sys.exit(missed)
