"""Threads, processes and a dask cluster all give the serial result, and leave nothing behind."""

import gc
import itertools
import linecache
import os
import sys
import threading
import time
from collections import Counter

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib.parallel import BACKENDS
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from threadpoolctl import threadpool_info, threadpool_limits

from skcmp import GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp._estimation import resampling
from skcmp._likelihood.chunk import RowChunk
from skcmp._model import chunks
from skcmp._parallel import workers as parallel
from skcmp._parallel.workers import Workers
from skcmp._reporting.progress import Progress
from skcmp.datasets import make_multivariate_probit
from skcmp.equations import Probit
from support.samples import selection_sample

SIMULATED = MultivariateProbit(n_draws=16, engine="numpy")


@pytest.fixture(scope="module")
def probits():
    X, y, _ = make_multivariate_probit(1200, n_outcomes=3, n_features=1, random_state=0)
    return X, y, clone(SIMULATED).fit(X, y)


@pytest.fixture
def eager(monkeypatch):
    """Share work however brief it is."""
    for name in ("_WORTH_THREADS", "_WORTH_PROCESSES", "_SHORTEST_THREADED_ITEM"):
        monkeypatch.setattr(parallel, name, 0.0)


def assert_identical(model, expected):
    np.testing.assert_array_equal(model.params_, expected.params_)
    np.testing.assert_array_equal(model.cov_params_, expected.cov_params_)
    assert model.log_likelihood_ == expected.log_likelihood_


def own_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("skcmp")]


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("n_jobs", [2, 3, -1])
def test_threads_give_the_same_bits(probits, eager, n_jobs):
    X, y, serial = probits
    model = clone(SIMULATED).set_params(n_jobs=n_jobs).fit(X, y)
    assert_identical(model, serial)
    assert not own_threads()


def test_threads_give_the_same_bits_under_random_effects(eager):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(4500) // 5, "x": rng.normal(size=4500)})
    data["y"] = data.x + rng.normal(size=900)[data.g] + rng.normal(size=4500) > 0
    equations = [Probit("y ~ x", random={"g": "1"})]
    assert_identical(GeneralCMP(equations, n_jobs=2).fit(data), GeneralCMP(equations).fit(data))


@pytest.mark.parametrize("configured", [False, True])
def test_even_the_first_item_runs_beside_another(configured):
    meeting = threading.Barrier(2, timeout=30)
    workers = Workers(range(2), None if configured else 2)
    with joblib.parallel_config(n_jobs=2 if configured else 1):
        assert sorted(workers.map(lambda _: meeting.wait())) == [0, 1]


def test_one_item_starts_no_thread():
    assert list(Workers([0], 2).map(lambda _: threading.get_ident())) == [threading.get_ident()]


def test_work_within_a_joblib_worker_takes_no_more_threads(eager):
    def count_threads():
        threads = Workers(range(8), 4).map(lambda _: threading.get_ident())
        return len({threading.get_ident(), *threads})

    outer = joblib.Parallel(2, backend="threading")
    assert outer(joblib.delayed(count_threads)() for _ in range(2)) == [1, 1]


def test_blas_has_one_thread_within_and_its_own_setting_after(probits, eager):
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        assert list(Workers(range(2), 2).map(blas_threads)) == [{1}, {1}]
        clone(SIMULATED).set_params(n_jobs=2).fit(*probits[:2]).score(*probits[:2])
        assert blas_threads() == before


def test_overlapping_callers_leave_blas_as_it_was():
    entered, released = threading.Event(), threading.Event()

    def outlast():
        with parallel.one_thread():
            entered.set()
            released.wait(30)

    with threadpool_limits(2, "blas"):
        before, other = blas_threads(), threading.Thread(target=outlast)
        with parallel.one_thread():
            other.start()
            entered.wait(30)
        released.set()
        other.join()
        assert blas_threads() == before


@pytest.mark.parametrize(
    ("owner", "method", "cov_type"),
    [
        (RowChunk, "hessian", "oim"),
        (Progress, "iteration", "oim"),
        (Progress, "replicate", "bootstrap"),
    ],
)
def test_an_interrupted_fit_changes_nothing(probits, eager, monkeypatch, owner, method, cov_type):
    def interrupt(*_):
        raise KeyboardInterrupt

    X, y = probits[0][:200], probits[1].iloc[:200, :2]
    model = MultivariateProbit().fit(X[:100], y[:100]).set_params(n_jobs=2, cov_type=cov_type)
    state, copies = dict(vars(model)), (X.copy(), y.copy())
    monkeypatch.setattr(owner, method, interrupt)
    monkeypatch.setattr(chunks, "_ROWS_BY_BOX_SIZE", (100,) * 4)
    monkeypatch.setattr(resampling, "BOOTSTRAP_REPLICATES", 10)
    with threadpool_limits(2, "blas"), joblib.parallel_config(backend="threading"):
        before = blas_threads()
        with pytest.raises(KeyboardInterrupt):
            model.fit(X, y)
        assert blas_threads() == before
    assert vars(model).keys() == state.keys()
    assert all(vars(model)[name] is value for name, value in state.items())
    assert X.equals(copies[0])
    assert y.equals(copies[1])
    assert not own_threads()


def test_a_custom_backend_gets_even_a_small_fit():
    class Counting(BACKENDS["threading"]):
        calls = 0

        def start_call(self):
            Counting.calls += 1

    X, y = selection_sample(100)
    model = HeckmanSelection(["x"], constraints="rho.selection.y = 0.5")
    with joblib.parallel_config(backend=Counting(), n_jobs=2):
        shared = clone(model).fit(X, y)
    assert Counting.calls > shared.n_iter_
    assert_identical(shared, model.fit(X, y))


def test_processes_give_the_same_bits(probits, eager):
    X, y, serial = probits
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert os.getpid() not in Workers([0], None).map(lambda _: os.getpid())
        assert_identical(clone(SIMULATED).fit(X, y), serial)
    X, y = selection_sample(200)
    model, clusters = HeckmanSelection(["x"], cov_type="jackknife"), np.arange(200) % 10
    shared = clone(model).set_params(n_jobs=2).fit(X, y, clusters=clusters)
    assert_identical(shared, model.fit(X, y, clusters=clusters))


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        yield client


def tasks_done(client):
    prefixes = client.cluster.scheduler.task_prefixes
    return sum(task.state_counts["memory"] for name, task in prefixes.items() if "apply" in name)


@pytest.fixture
def times_sent(monkeypatch):
    """How often each chunk of rows has been pickled in this process."""
    counts = Counter()

    def count(chunk):
        counts[chunk] += 1
        return vars(chunk)

    monkeypatch.setattr(RowChunk, "__getstate__", count, raising=False)
    return counts


def test_dask_gets_a_fit_of_one_chunk_and_its_rows_once(client, times_sent):
    X, y = selection_sample(200)
    before = tasks_done(client)
    with joblib.parallel_config(backend="dask"):
        model = HeckmanSelection(["x"]).fit(X, y)
    assert tasks_done(client) - before > model.n_iter_ > 2
    assert set(times_sent.values()) == {1}
    assert_identical(model, HeckmanSelection(["x"]).fit(X, y))
    gc.collect()
    deadline = time.monotonic() + 30
    while client.cluster.scheduler.tasks and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not client.cluster.scheduler.tasks


def test_dask_runs_the_bootstrap(client, times_sent, monkeypatch):
    X, y = selection_sample(200)
    model, selected = MultivariateProbit(cov_type="bootstrap"), y.notna()
    monkeypatch.setattr(resampling, "BOOTSTRAP_REPLICATES", 20)
    local = clone(model).fit(X, selected)
    monkeypatch.delattr(RowChunk, "reweighted")  # Only the workers can make a replicate now.
    with joblib.parallel_config(backend="dask"):
        assert_identical(model.fit(X, selected), local)
    assert max(times_sent.values()) <= 2


def test_cross_validation_on_dask_keeps_each_fit_on_its_worker(client):
    X, y = selection_sample(200)
    model, before = HeckmanSelection(["x"]), tasks_done(client)
    with joblib.parallel_config(backend="dask"):
        scores = cross_val_score(model, X, y, cv=2, n_jobs=-1)
    assert tasks_done(client) == before
    np.testing.assert_array_equal(scores, cross_val_score(model, X, y, cv=2))


def test_dask_survives_the_loss_of_a_worker(client, probits, monkeypatch):
    stopped = []

    def stop_a_worker(self, count, *_):
        if count == 2:
            holdings = client.has_what()
            stopped.append(max(holdings, key=lambda address: len(holdings[address])))
            (nanny,) = [n for n in client.cluster.workers.values() if n.worker_address in stopped]
            client.sync(nanny.close)

    X, y, serial = probits
    monkeypatch.setattr(Progress, "iteration", stop_a_worker)
    with joblib.parallel_config(backend="dask"):
        assert_identical(clone(SIMULATED).fit(X, y), serial)
    assert stopped[0] not in client.nthreads()


def test_an_interrupt_at_any_line_leaves_the_settings_as_they_were():
    def interrupted_at(count):
        lines = itertools.count(1)

        def trace(frame, event, _):
            # A real interrupt cannot land between a lock's block and its release.
            source = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
            watched = frame.f_code.co_filename == parallel.__file__ and "_lock" not in source
            if event == "line" and watched and next(lines) == count:
                raise KeyboardInterrupt
            return trace

        tracer = sys.gettrace()
        sys.settrace(trace)
        try:
            list(Workers([1], 1).map(abs))
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(tracer)
        return False

    def settings():
        counts = [library.num_threads for library in parallel._blas().lib_controllers]
        return counts, np.geterr(), parallel._within_task.get()

    with threadpool_limits(2, "blas"):
        before, count = settings(), 1
        while interrupted_at(count):
            assert settings() == before, count
            count += 1
    assert count > 20
