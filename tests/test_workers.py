"""Tests of starts, callbacks, threads and worker processes."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import examples
import swclqr
from swclqr import solve
from tests.helpers import ROOT, assert_same, failed, rest_to_rest, trap


def test_callback_and_verbose(capsys):
    seen = []
    solution = solve(examples.paper_1(), starts=3, callback=lambda s: seen.append(s.J))
    assert (
        len(seen) > 2
        and seen == sorted(seen, reverse=True)
        and seen[-1] == pytest.approx(solution.J)
    )
    assert capsys.readouterr() == ("", "")
    solve(examples.paper_3(), starts=2, verbose=True)
    assert "start 2 of 2" in capsys.readouterr().out
    failed(examples.paper_3(), "callback", callback=lambda s: next(iter(())))
    with pytest.raises(ZeroDivisionError):
        solve(examples.paper_3(), starts=3, callback=lambda s: 1 / 0)


def test_a_failed_start_loses_no_other(monkeypatch):
    failures = []

    def broken(*args, **keywords):
        failures.append(1)
        raise ZeroDivisionError

    def flaky_map(function, seeds):
        for number, seed in enumerate(seeds):
            with monkeypatch.context() as patch:
                if number % 2 == 0:
                    patch.setattr(swclqr, "minimize", broken)
                outcome = function(seed)
            yield outcome

    assert solve(examples.paper_3(), starts=4, workers=flaky_map).success and len(failures) == 2
    monkeypatch.setattr(swclqr, "minimize", broken)
    with pytest.raises(ZeroDivisionError):
        solve(examples.paper_3())


def test_the_result_does_not_depend_on_the_workers():
    problem = examples.paper_1()
    alone = solve(problem, starts=5, seed=3)
    pooled = solve(problem, starts=5, seed=3, workers=2)
    assert_same(pooled, alone)
    assert pooled.problem is problem and not multiprocessing.active_children()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(solve(problem, starts=5, seed=3, workers=pool.map), alone)
        assert_same(next(pool.map(solve, [problem])), solve(problem))


def test_a_dask_cluster_runs_starts_and_problems():
    from dask.distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    problems = [trap(), examples.paper_3()]
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        spread = solve(trap(), starts=6, workers=client.get_executor().map)
        assert_allclose(spread.delta, solve(trap(), starts=6).delta, atol=1e-7)
        for remote, problem in zip(
            client.gather(client.map(solve, problems)), problems, strict=True
        ):
            # Dask's BLAS has fewer threads.
            assert_allclose(remote.delta, solve(problem).delta, atol=1e-7)


def test_threads_solve_concurrently():
    problems = [examples.paper_1(), examples.paper_3(), rest_to_rest()] * 4
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(solve, problems))
    finally:
        sys.setswitchinterval(interval)
    for result, problem in zip(results, problems, strict=True):
        assert_same(result, solve(problem))


@pytest.mark.parametrize("answer", [["a line"], 1, 0.5, "stop", np.ones(3), None, np.False_])
def test_only_true_stops_a_solve(answer):
    assert solve(examples.paper_3(), callback=lambda s: answer).success


@pytest.mark.parametrize("answer", [True, np.True_, np.array(True)])
def test_true_stops_a_solve(answer):
    failed(examples.paper_3(), "callback", callback=lambda s: answer)


def test_with_workers_the_callback_gets_the_best_so_far():
    seen = []
    solution = solve(trap(), starts=12, workers=2, callback=lambda s: seen.append(s.J))
    assert len(seen) == 12 and seen == sorted(seen, reverse=True) and seen[-1] == solution.J


needs_fork = pytest.mark.skipif(
    multiprocessing.get_all_start_methods()[0] != "fork", reason="workers must inherit a patch"
)


def in_later_starts(monkeypatch, problem, action):
    """Have every start but the first call action() in its worker. Return the first one's result.

    The first start goes to the first worker, and runs SLSQP as often there as it does here.
    """
    real_minimize, real_fork, runs, forks = swclqr.minimize, os.fork, [], []

    def minimize(*args, **keywords):
        runs.append(1)
        if forks and (len(forks) > 1 or len(runs) > 2 * first_runs):
            action()
        return real_minimize(*args, **keywords)

    monkeypatch.setattr(swclqr, "minimize", minimize)
    monkeypatch.setattr(os, "fork", lambda: forks.append(1) or real_fork())
    first = solve(problem)
    first_runs = len(runs)
    return first


@needs_fork
def test_a_stop_waits_for_no_other_start(monkeypatch):
    problem = examples.paper_3()
    alone = in_later_starts(monkeypatch, problem, threading.Event().wait)
    assert_same(solve(problem, starts=10**5, workers=2, callback=lambda s: True), alone)
    assert not multiprocessing.active_children()


def test_the_time_limit_waits_for_no_queued_start(capsys):
    failed(trap(), "time limit", starts=10**5, workers=2, time_limit=0, verbose=True)
    assert capsys.readouterr().out.count("start ") == 2
    assert not multiprocessing.active_children()


def test_a_map_is_not_handed_every_start_at_once():
    handed = []

    def recording_map(function, seeds):
        handed.extend(seeds)
        return map(function, seeds)

    solve(trap(), starts=10**5, workers=recording_map, callback=lambda s: True)
    assert len(handed) <= 1000


def test_a_map_is_handed_each_start_once_whatever_its_batches():
    def batches_of(starts):
        batches = []

        def lazy_map(function, seeds):  # one start stands in for all of its batch
            batches.append(list(seeds))
            return [function(batches[-1][0])] * len(batches[-1])

        assert solve(trap(), starts=starts, workers=lazy_map).success
        return batches

    many, (few,) = batches_of(2500), batches_of(7)
    handed = sum(many, [])
    assert len(many) > 1 and len(handed) == len(set(handed)) == 2500 and handed[:7] == few


@needs_fork
def test_a_dead_worker_keeps_the_starts_that_finished(monkeypatch):
    problem = examples.paper_3()
    first_is_in = multiprocessing.Event()

    def die():
        first_is_in.wait()
        os._exit(3)

    alone = in_later_starts(monkeypatch, problem, die)
    with pytest.warns(RuntimeWarning, match="worker process died, with exit code 3.* 1 of 50"):
        solution = solve(problem, starts=50, workers=2, callback=lambda s: first_is_in.set())
    assert_same(solution, alone)
    assert not multiprocessing.active_children()


@needs_fork
def test_a_dead_worker_is_an_error_if_no_start_finished(monkeypatch):
    monkeypatch.setattr(swclqr, "minimize", lambda *args, **keywords: os._exit(3))
    with pytest.raises(RuntimeError, match="worker process died"):
        solve(examples.paper_3(), starts=4, workers=2)
    assert not multiprocessing.active_children()


def test_an_unguarded_script_under_spawn_ends_with_advice(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import multiprocessing, swclqr\n"
        "multiprocessing.set_start_method('spawn', force=True)\n"
        "swclqr.solve(swclqr.Problem([-1, 1], x0=1, tf=1), starts=4, workers=2)\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    run = subprocess.run(
        [sys.executable, script], env=environment, capture_output=True, text=True, timeout=120
    )
    last = run.stderr.splitlines()[-1]
    assert last.startswith("RuntimeError: A worker process died") and "__main__" in last


def test_spawned_workers_give_the_same_result(monkeypatch):
    monkeypatch.setattr(multiprocessing, "Process", multiprocessing.get_context("spawn").Process)
    assert_same(solve(trap(), starts=4, workers=2), solve(trap(), starts=4))


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs an affinity mask")
@pytest.mark.parametrize(("cores", "processes"), [({5}, 0), ({1, 4, 6}, 3)])
def test_all_cores_means_those_that_the_process_may_use(monkeypatch, cores, processes):
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: cores)
    seen = set()
    solve(
        trap(),
        starts=8,
        workers=-1,
        callback=lambda s: seen.update(multiprocessing.active_children()),
    )
    assert len(seen) == processes


@needs_fork
def test_workers_inside_a_pool_run_the_starts_themselves():
    alone = solve(trap(), starts=4)
    with multiprocessing.Pool(1) as pool:
        pending = pool.apply_async(solve, [trap()], {"starts": 4, "workers": 2})
        assert_same(pending.get(timeout=120), alone)


@needs_fork
def test_workers_start_beside_a_solving_thread():
    alone, done = solve(trap(), starts=2), threading.Event()

    def keep_solving():
        while not done.is_set():
            solve(examples.paper_3())

    with ThreadPoolExecutor(1) as pool:
        busy = pool.submit(keep_solving)
        try:
            for _ in range(8):
                assert_same(solve(trap(), starts=2, workers=2), alone)
        finally:
            done.set()
    busy.result()


@pytest.mark.parametrize("method", sorted({*multiprocessing.get_all_start_methods()} - {"fork"}))
def test_starting_the_workers_is_off_the_clock(monkeypatch, method):
    context, real, late = multiprocessing.get_context(method), time.time, [1000.0]

    def process(**arguments):  # until now this clock ran 1,000 s behind that of the workers
        late[0] = 0.0
        return context.Process(**arguments)

    alone = solve(trap(), starts=4, time_limit=500)
    monkeypatch.setattr(time, "time", lambda: real() - late[0])
    monkeypatch.setattr(multiprocessing, "Process", process)
    assert_same(solve(trap(), starts=4, workers=2, time_limit=500), alone)


@pytest.mark.parametrize("workers", [1, 2])
def test_the_callback_runs_under_the_user_s_error_state(workers):
    seen, setting = [], {"divide": "raise", "over": "warn", "under": "raise", "invalid": "print"}
    with np.errstate(**setting):
        solve(trap(), starts=2, workers=workers, callback=lambda s: seen.append(np.geterr()))
        assert seen and all(each == setting for each in [*seen, np.geterr()])


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_workers_with_long_answers_end_when_their_parent_is_terminated():
    code = """
import multiprocessing, os, signal, swclqr
multiprocessing.set_start_method("fork")
problem = swclqr.Problem(0, 1, x0=1, tf=1, cycles=10_000, delta_min=1e-4, delta_max=1e-4)
swclqr.solve(problem, starts=99, workers=2, callback=lambda _: os.kill(os.getpid(), signal.SIGTERM))
"""
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, start_new_session=True) as run:
        try:
            run.communicate(timeout=120)  # the workers hold this pipe for as long as they live
            assert run.returncode == -signal.SIGTERM
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
