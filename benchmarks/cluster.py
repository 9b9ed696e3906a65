"""Fits a Parquet data set that is twice a worker's memory, kills a worker on the way, and checks the results.

The argument is the number of partitions, each of 100,000 rows and 15 columns.
"""

import os
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import cadlag as cl
from cadlag import models

ROWS, WIDTH, MEMORY = 100_000, 10, 700e6
FORMULA, TIMES = " + ".join(f"x{k}" for k in range(WIDTH)), [100, 500, 1000]
JOBS = {
    "Nelson–Aalen": ("event", lambda x: models.NelsonAalen().fit(x).summary(TIMES)),
    "Kaplan–Meier": ("event", lambda x: models.KaplanMeier().fit(x, by="arm").summary(TIMES)),
    "Aalen–Johansen": ("cause", lambda x: models.AalenJohansen().fit(x).summary(TIMES)),
    "log-rank": ("event", lambda x: models.LogRank("arm").test(x).table),
    "Cox": ("event", lambda x: models.Cox(FORMULA).fit(x).summary().iloc[:, :2]),
}


def part(number):
    """Times are whole days, and a fifth of the subjects enter late."""
    rng = np.random.default_rng(number)
    x, entry = rng.normal(size=(ROWS, WIDTH)), rng.integers(0, 300, ROWS) * (rng.random(ROWS) < 0.2)
    death, end = 700 * rng.exponential(np.exp(-x @ np.linspace(-0.3, 0.3, WIDTH))), rng.uniform(0, 3000, ROWS)
    rows = pd.DataFrame(x).add_prefix("x").assign(entry=entry, time=entry + np.ceil(np.minimum(death, end)))
    return rows.assign(event=1 * (death < end), cause=(death < end) * rng.integers(1, 3, ROWS), arm=rows.index % 2)


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def main(count):
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for number in range(count):
            part(number).to_parquet(f"{folder}/{number:04}.parquet")
        print(
            f"{count * ROWS:,} rows, {count * part(0).memory_usage().sum() / 1e6:.0f} MB; a worker {MEMORY / 1e6:.0f}"
        )
        options = {
            "threads_per_worker": 1,
            "memory_limit": MEMORY,
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
        }
        with LocalCluster(n_workers=2, silence_logs=50, **options) as cluster, Client(cluster) as client:
            for name, (event, job) in JOBS.items():
                if name == "Cox":
                    threading.Timer(count / 4, os.kill, (max(client.run(os.getpid).values()), signal.SIGKILL)).start()
                start = time.perf_counter()
                found[name] = job(cl.EventHistory.from_frame(dd.read_parquet(folder), event=event, entry="entry"))
                seconds, peak = time.perf_counter() - start, max(client.run(peak_megabytes).values())
                print(f"{name:15} {seconds:6.1f} s; peak of a worker {peak:.0f} MB, client {peak_megabytes():.0f}")
        for name, (event, job) in JOBS.items():
            columns = ["entry", "time", event, *(FORMULA.split(" + ") if name == "Cox" else ["arm"])]
            history = cl.EventHistory.from_frame(pd.read_parquet(folder, columns=columns), event=event, entry="entry")
            pd.testing.assert_frame_equal(found[name], job(history), rtol=1e-7, check_dtype=False)
    print("All agree with the fits in memory.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 120)
