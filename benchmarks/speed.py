"""Times cadlag beside its peers, on the same data and in one run. Exits with 1 if a target is missed.

Arguments name the jobs to run, which by default are all.
"""

import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import hawkesbook
import lifelines
import numpy as np
import pandas as pd
import surpyval
import survival
from tick.hawkes import SimuHawkesExpKernels

import cadlag as cl
from cadlag.__main__ import tour


def best_of(count, run):
    timings = []
    for _ in range(count):
        start = time.perf_counter()
        run()
        timings.append(time.perf_counter() - start)
    return min(timings)


def in_turn(count, *runs):
    """The best time of each. They take turns, so that a change in the machine's speed meets them all."""
    return np.min([[best_of(1, run) for run in runs] for _ in range(count)], axis=0)


def peak_megabytes(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def in_r(script, frame):
    """The numbers that a script prints for this table, or none if R is not installed."""
    if not shutil.which("Rscript"):
        print(f"R is not installed, so {script} is left out.")
        return []
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(file := Path(folder) / "table.csv", index=False)
        printed = subprocess.check_output(["Rscript", Path(__file__).with_name(script), file], text=True)
    return list(map(float, printed.split()))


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
    yield "Kaplan–Meier over one argsort", np.divide(*in_turn(15, ours, frame["time"].to_numpy().argsort)), None
    yield "Kaplan–Meier, peak MB beyond the input", peak_megabytes(ours), 300


def paths(subjects):
    """Five states, of which the last absorbs and the others lead to every other, with censoring uniform on (0, 4)."""
    rng, rows = np.random.default_rng(0), []
    names = np.array([*(f"s{k}" for k in range(5)), "censored"])
    ids, state, now, end = np.arange(subjects), np.zeros(subjects, int), np.zeros(subjects), rng.uniform(0, 4, subjects)
    while len(ids):
        stop = np.minimum(now + rng.exponential(size=len(ids)), end)
        target = np.where(stop < end, (state + rng.integers(1, 5, len(ids))) % 5, 5)
        rows.append(
            pd.DataFrame({"id": ids, "start": now, "stop": stop, "source": names[state], "target": names[target]})
        )
        ids, state, now, end = (x[target < 4] for x in (ids, target, stop, end))
    return pd.concat(rows).sort_values(["id", "start"])


def aalen_johansen():
    graph = cl.StateGraph([(f"s{h}", f"s{j}") for h in range(4) for j in range(5) if h != j])

    def ours(frame):
        fit = cl.models.AalenJohansen(graph).fit(cl.EventHistory.from_transitions(frame))
        return fit.transition(0, 4), fit.covariance(0, 4)

    frame = paths(10_000)
    yield "Aalen–Johansen, first call with its derivation, s", best_of(1, lambda: ours(frame)), None
    own = best_of(5, lambda: ours(frame))
    yield "Aalen–Johansen, 10,000 subjects, s", own, None
    if printed := in_r("etm.R", frame):
        seconds, *values = printed
        estimate, covariance = ours(frame)
        np.testing.assert_allclose([*estimate.to_numpy().ravel(), *np.diag(covariance)], values, atol=1e-10)
        yield "R's etm, s", seconds, None
        yield "Aalen–Johansen over etm", own / seconds, 0.02
    for subjects in (70_000, 700_000):
        frame = paths(subjects)
        count = (frame["target"] != "censored").sum()
        yield f"µs per transition, with {count:,}", best_of(2, partial(ours, frame)) / count * 1e6, None
    yield "Aalen–Johansen, peak MB at that size", peak_megabytes(partial(ours, frame)), 1000


def hawkes():
    law, truth = cl.zoo.hawkes(), {"mu": 0.5, "a": 0.8, "b": 1.6}

    def simulated(end):
        return cl.simulate(law, truth, until=end, seed=1)

    def by_tick():
        SimuHawkesExpKernels([[0.5]], [[1.6]], baseline=[0.5], end_time=1e6, seed=1, verbose=False).simulate()

    program = f"import cadlag as cl; cl.simulate(cl.zoo.hawkes(), {truth}, until=1e6, seed=1)"
    with tempfile.TemporaryDirectory() as os.environ["CADLAG_CACHE_DIR"]:
        for words in ("the first on a machine", "the second"):
            process = partial(subprocess.run, [sys.executable, "-c", program], check=True)
            yield f"Hawkes simulation, a whole process, {words}, s", best_of(1, process), None
        simulated(1e6)
    by_book = partial(hawkesbook.exp_simulate_by_thinning, np.array([0.5, 0.8, 1.6]), 1e6)
    own, tick, book = in_turn(15, partial(simulated, 1e6), by_tick, by_book)
    for name, value in {"cadlag": own, "tick": tick, "hawkesbook": book}.items():
        yield f"Hawkes simulation, {name} {version(name)}, s", value, None
    yield "Hawkes simulation over the fastest peer", own / min(tick, book), 0.75

    def fitted(times, end):
        return cl.fit(law, cl.EventHistory.from_times(times, until=end)).params[["mu", "a", "b"]]

    samples = {end: simulated(end).to_frame().query("event == 1")["time"].to_numpy() for end in (2e5, 2e6)}
    ours, theirs = partial(fitted, samples[2e5], 2e5), partial(hawkesbook.exp_mle, samples[2e5], 2e5)
    np.testing.assert_allclose(ours(), theirs(), rtol=1e-3)
    own, book = in_turn(7, ours, theirs)
    yield "Hawkes fit, cadlag, s", own, None
    yield "Hawkes fit, hawkesbook, s", book, None
    yield "Hawkes fit over hawkesbook", own / book, 0.25
    for end, times in samples.items():
        for name, run in {"simulation": partial(simulated, end), "fit": partial(fitted, times, end)}.items():
            yield f"Hawkes {name}, bytes per event, with {len(times):,}", peak_megabytes(run) * 1e6 / len(times), None


def log_rank():
    def table(n):
        rng = np.random.default_rng(0)
        death, censoring, group = rng.exponential(1, n), rng.exponential(2, n), rng.integers(0, 2, n)
        return pd.DataFrame({"time": np.minimum(death, censoring), "event": 1 * (death <= censoring), "group": group})

    def ours(frame):
        return cl.models.LogRank("group").test(cl.EventHistory.from_frame(frame)).statistic

    frame = table(1_000_000)
    yield "log-rank, s", (own := best_of(5, lambda: ours(frame))), None
    for rows in (frame, table(10_000_000)):
        yield f"log-rank, bytes a row at {len(rows):,}", 1e6 * peak_megabytes(partial(ours, rows)) / len(rows), None
    if printed := in_r("survdiff.R", frame):
        np.testing.assert_allclose(ours(frame), printed[1], rtol=1e-3)  # R joins times within 1.5e-8
        yield "R's survdiff, s", printed[0], None
        yield "log-rank over survdiff", own / printed[0], 0.1


def cohort(size, width):
    """Normal covariates, with a third of the times censored. A third of the events have the second cause."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(size, width))
    death, censoring = rng.exponential(np.exp(-x @ np.linspace(-0.3, 0.3, width))), rng.exponential(2, size)
    frame = pd.DataFrame(x).add_prefix("x").assign(time=np.minimum(death, censoring), event=1 * (death <= censoring))
    return frame.assign(cause=frame.event * (1 + (frame.index % 3 == 0))), " + ".join(frame.columns[:width])


def cox():
    def ours(frame):
        return cl.models.Cox(formula).fit(cl.EventHistory.from_frame(frame)).std_errors

    frame, formula = cohort(200_000, 10)
    own, peer = in_turn(15, partial(ours, frame), lambda: survival.coxph(f"Surv(time, event) ~ {formula}", frame))
    yield "Cox, s", own, None
    yield "Cox, survival, s", peer, None
    yield "Cox over survival", own / peer, 0.5
    for rows in (frame, cohort(2_000_000, 10)[0]):
        yield f"Cox, µs a row at {len(rows):,}", best_of(3, partial(ours, rows)) / len(rows) * 1e6, None
        yield "Cox, peak memory over the design's", peak_megabytes(partial(ours, rows)) * 1e6 / (80 * len(rows)), 5


def additive_and_subdistribution():
    def aalen(frame):
        curves = cl.models.AalenAdditive(formula).fit(cl.EventHistory.from_frame(frame)).cumulative
        return [(curve(1), curve.std_error(1)) for curve in curves.values()][1]

    def fine_gray(frame):
        fit = cl.models.FineGray(formula, cause=1).fit(cl.EventHistory.from_frame(frame, event="cause"))
        return fit.params["x0"], fit.std_errors["x0"]

    frame, formula = cohort(10_000, 5)
    printed = in_r("regression.R", frame)
    for name, ours, theirs in (("Aalen", aalen, printed[:3]), ("Fine–Gray", fine_gray, printed[3:])):
        yield f"{name}, s", (own := best_of(5, partial(ours, frame))), None
        if theirs:
            np.testing.assert_allclose(ours(frame), theirs[1:], rtol=1e-4)
            yield f"{name} in R, s", theirs[0], None
            yield f"{name} over R", own / theirs[0], 1
        for size in (100_000, 1_000_000):
            yield f"{name}, µs a row at {size:,}", best_of(2, partial(ours, cohort(size, 5)[0])) / size * 1e6, None


def intervals(size):
    """Weibull times, each between two of its subject's four visits at continuous times."""
    rng = np.random.default_rng(0)
    hidden, visits = rng.weibull(1.5, (size, 1)), rng.uniform(0, 0.8, (size, 4)).cumsum(axis=1)
    left, right = (visits * (visits < hidden)).max(axis=1), np.where(visits < hidden, np.inf, visits).min(axis=1)
    return pd.DataFrame({"left": left, "right": right})


def in_survival(left, right):
    status = np.where(np.isinf(right), 0, 3)
    (curve,) = survival.interval.turnbull(left, np.where(status, right, left), status, se_fit=False).curves
    return curve.time, curve.surv


def in_surpyval(left, right):
    curve = surpyval.Turnbull.fit(xl=left, xr=right, turnbull_estimator="Kaplan-Meier")
    return curve.x, curve.R


def in_lifelines(left, right):
    curve = lifelines.KaplanMeierFitter().fit_interval_censoring(left, right).survival_function_
    return curve.index, curve.iloc[:, 0]


def timed_on_intervals(peer, frame):
    """The seconds that a peer takes, and the log-likelihood of its curve."""
    start = time.perf_counter()
    times, values = peer(*frame.to_numpy().T)
    seconds = time.perf_counter() - start
    left, right = np.append(1, values)[np.searchsorted(times, frame.to_numpy().T, "right")]
    return seconds, np.log(left - right * np.isfinite(frame.right)).sum()


def turnbull():
    def ours(frame):
        return cl.models.Turnbull().fit(cl.IntervalData.from_frame(frame)).log_likelihood

    frame = intervals(10_000)
    own, best = best_of(5, partial(ours, frame)), ours(frame)
    yield "Turnbull, s", own, None
    found = {"npsurv": in_r("npsurv.R", frame)}
    for peer in (in_survival, in_surpyval, in_lifelines):
        with multiprocessing.Pool(1) as pool:
            try:
                found[peer.__name__[3:]] = pool.apply_async(timed_on_intervals, (peer, frame)).get(120)
            except multiprocessing.TimeoutError:
                found[f"{peer.__name__[3:]}, stopped"] = 120, np.nan
    for name, (seconds, reached) in (x for x in found.items() if x[1]):
        yield f"Turnbull, {name}, s", seconds, None
        yield f"Turnbull over {name}", own / seconds, 0.05 if name == "npsurv" else 1
        yield f"Turnbull, log-likelihood of {name} less ours", reached - best, 1e-4
    for size in (100_000, 1_000_000):
        run = partial(ours, intervals(size))
        yield f"Turnbull, µs a row at {size:,}", best_of(2, run) / size * 1e6, None
        yield "Turnbull, bytes a row", peak_megabytes(run) * 1e6 / size, 400


def dabrowska():
    def ours(frame):
        return cl.models.Dabrowska().fit(cl.PairedData.from_frame(frame))

    costs = []
    for size in (1250, 2500, 5000):
        rng = np.random.default_rng(0)
        hidden, end = rng.exponential(size=(2, size)) / rng.gamma(4, 0.25, size), rng.exponential(3, (2, size))
        frame = dict(
            zip(("time1", "time2", "event1", "event2"), (*np.minimum(hidden, end), *(hidden <= end)), strict=True)
        )
        yield f"Dabrowska on {size:,} pairs, s", (seconds := best_of(3, lambda: ours(frame)(1, 1))), None  # noqa: B023
        costs.append(seconds / size**2)
    yield "Dabrowska, time over n², at 5,000 over 1,250", costs[-1] / costs[0], 1.5
    yield "Dabrowska, with standard errors, s", best_of(2, lambda: ours(frame).summary()), None
    yield "Dabrowska, peak MB with them", peak_megabytes(lambda: ours(frame).summary()), None


def validation():
    """All that cross-fitting, the report, the losses and the conformal limits add to the forest's own time."""
    from sksurv.ensemble import RandomSurvivalForest

    frame, formula = cohort(2000, 5)
    history, spent = cl.EventHistory.from_frame(frame.drop(columns="cause")), []

    class Timed(RandomSurvivalForest):
        def fit(self, *arguments):
            spent.append(best_of(1, lambda: RandomSurvivalForest.fit(self, *arguments)))
            return self

        def predict_cumulative_hazard_function(self, *arguments):
            start = time.perf_counter()
            found = super().predict_cumulative_hazard_function(*arguments)
            spent.append(time.perf_counter() - start)
            return found

    def ours():
        found = cl.cross_fit(cl.models.Scikit(Timed(30, min_samples_leaf=15), formula), history, progress=False)
        return found.summary(), found.losses(), found.conformal(two_sided=True).to_frame()

    whole = best_of(1, ours)
    yield "the forest's fits and predictions, s", sum(spent), None
    yield "validation over those, on its first call", whole / sum(spent) - 1, 1


def instruments():
    times = np.array([0.5, 1, 1.5, 2])

    def ours(frame):
        curve = cl.models.IVAdditive("x", "g").fit(cl.EventHistory.from_frame(frame)).cumulative["x"]
        return curve(times), curve.std_error(times)

    def direct(frame):
        """The estimate alone, for times with no ties."""
        time, event, x, g = (frame[name][np.argsort(frame["time"])] for name in ("time", "event", "x", "g"))
        path, g = [0.0], g - g.mean()
        for k in np.flatnonzero(event):
            weights = g[k:] * np.exp(path[-1] * x[k:])
            path.append(path[-1] + weights[0] / (weights @ x[k:]))
        return np.array(path)[np.searchsorted(time[event], times, "right")]

    peaks = []
    for n in (5_000, 20_000):
        rng = np.random.default_rng(0)
        g, u = rng.binomial(1, 0.5, n), rng.uniform(size=n)
        x = g + u + rng.uniform(size=n)
        hidden, end = rng.exponential(1 / (0.1 + 0.2 * x + 0.4 * u)), np.minimum(rng.exponential(6, n), 2)
        frame = {"time": np.minimum(hidden, end), "event": hidden <= end, "x": x, "g": g}
        np.testing.assert_allclose(ours(frame)[0], direct(frame), rtol=1e-9)
        yield f"G-estimator with errors on {n:,}, s", (own := best_of(3, partial(ours, frame))), None
        yield "the same, over a plain recursion with no errors", own / best_of(3, partial(direct, frame)), None
        peaks.append(peak_megabytes(partial(ours, frame)))
        yield "the same, peak MB", peaks[-1], None
    yield "G-estimator, memory over n, at 20,000 over 5,000", peaks[1] / peaks[0] / 4, 1.2


def reading():
    rng, n = np.random.default_rng(0), 200_000
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1500, n), "D")
    columns = {"time": rng.exponential(9, n).round(2), "event": rng.choice(["yes", "no"], n), "entry": entry}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "table.csv"
        pd.DataFrame({"id": np.arange(n), **columns, "age": rng.integers(20, 90, n)}).to_csv(file, index=False)
        own = best_of(3, lambda: cl.read_table(file))
        peer = best_of(3, lambda: pd.read_csv(file, parse_dates=["entry"]))
    yield "read_table, s", own, None
    yield "read_table over pandas.read_csv", own / peer, None


def imports():
    def seconds(program):
        return best_of(7, lambda: subprocess.run([sys.executable, "-c", program], check=True))

    sympy = seconds("import sympy")
    yield "import cadlag over import sympy", seconds("import cadlag") / sympy, 1.3
    yield "the same, with the calculus loaded", seconds("from cadlag import Law, doob_meyer") / sympy, None


def main():
    warnings.simplefilter("ignore")
    missed = False
    jobs = (tour_derivations, kaplan_meier, aalen_johansen, hawkes, log_rank, cox, additive_and_subdistribution)
    for job in (
        x
        for x in (*jobs, turnbull, dabrowska, validation, instruments, reading, imports)
        if x.__name__ in sys.argv or len(sys.argv) == 1
    ):
        for name, value, target in job():
            verdict = "" if target is None else f"target {target}" + ", MISSED" * bool(value > target)
            print(f"{name:52} {value:9.3g}  {verdict}")
            missed |= target is not None and bool(value > target)
    return missed


if __name__ == "__main__":
    sys.exit(main())
