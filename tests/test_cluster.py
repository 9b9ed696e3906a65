"""On a local Dask cluster of separate processes, one of which dies in each test, the numbers are the serial ones."""

import os
import signal
import time
from functools import partial

import attrs
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import cadlag as cl
from cadlag import models


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path_factory.mktemp("dask"),
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster, Client(cluster) as own:
        yield own


@attrs.frozen
class Fuse:
    """Kills the worker that makes the given call, counted over all the workers."""

    folder: object
    fatal: int
    parent: int = attrs.Factory(os.getpid)

    def __call__(self):
        for k in range(self.fatal if os.getpid() != self.parent else 0):
            try:
                (self.folder / str(k + 1)).touch(exist_ok=False)
            except FileExistsError:
                continue
            if k + 1 == self.fatal:
                os.kill(os.getpid(), signal.SIGKILL)
            return

    @property
    def has_blown(self):
        return (self.folder / str(self.fatal)).exists()


def part(number, fuse=None):
    if fuse:
        fuse()
    rng = np.random.default_rng(number)
    x = rng.normal(size=100)
    return pd.DataFrame({"time": rng.exponential(np.exp(-x)).round(1), "event": rng.random(100) < 0.7, "x": x})


def noisy(fuse, history, seed):
    fuse()
    return models.KaplanMeier().fit(history)(0.5) + seed.normal()


def test_cox_on_partitions(client, tmp_path):
    fuse = Fuse(tmp_path, 23)  # the first 13 reads come before Newton's steps
    history = cl.EventHistory.from_frame(dd.from_map(partial(part, fuse=fuse), range(4), meta=part(0)))
    whole = cl.EventHistory.from_frame(pd.concat(map(part, range(4))))
    pd.testing.assert_frame_equal(*(models.Cox("x").fit(x).summary() for x in (history, whole)), rtol=1e-10)
    assert fuse.has_blown
    pd.testing.assert_frame_equal(*(models.KaplanMeier().fit(x).to_frame() for x in (history, whole)))


def test_studies_bootstraps_and_folds(client, tmp_path):
    fuse, history = Fuse(tmp_path, 4), cl.EventHistory.from_frame(part(0).eval("time = time + 0.1"))
    estimators = {"noisy": partial(noisy, fuse)}
    first_event = cl.Law({(N := cl.CountingProcess("N")): cl.AtRisk(N)})

    def tables():
        yield cl.bootstrap(history, estimators, 8, progress=False).estimates
        yield cl.study(first_event, estimators, 20, 6, until=2, progress=False).estimates
        yield cl.cross_fit(models.KaplanMeier(), history, 3, progress=False).calibration("time").parts

    client.wait_for_workers(2)  # with one, joblib would run everything in this process
    serial = list(tables())
    assert not list(tmp_path.iterdir())
    with joblib.parallel_config(backend="dask"):
        for expected, found in zip(serial, tables(), strict=True):
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert fuse.has_blown


def test_a_cluster_that_is_short_of_memory_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr("cadlag.data.partitions._LOOK", 0.1)
    history = cl.EventHistory.from_frame(dd.from_pandas(part(0), npartitions=2))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    small = LocalCluster(n_workers=1, processes=False, protocol="tcp", memory_limit="50MB", silence_logs=50, **options)
    with small, Client(small) as own:
        while any(x["status"] != "paused" for x in own.scheduler_info()["workers"].values()):
            time.sleep(0.05)
        with pytest.raises(MemoryError, match="memory_limit"):
            models.KaplanMeier().fit(history)
