"""Tests in new interpreters: a first solve, a broken cache, another numba and little memory."""

import multiprocessing
import sys
import zipfile

import pytest

from tests.helpers import ROOT
from tests.test_delivery import KERNELS, SOURCE, python

# This calls one small kernel, so that each case compiles for a moment only.
SMALL = "import numpy, swclqr; print(swclqr._dot(numpy.ones(3), numpy.ones(3)))"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "swclqr.py").write_text(SOURCE, "utf-8")
    return tmp_path


@pytest.mark.parametrize("name", ["library.zip", "my.zipapps/app.pyz"])
def test_from_a_zip_with_no_folder_for_the_cache(tmp_path, name):
    (tmp_path / "my.zipapps").mkdir()
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        archive.writestr("swclqr.py", SOURCE)
    (blocker := tmp_path / "home").touch()  # a file, since permissions do not stop root
    places = {"HOME": str(blocker), "XDG_CACHE_HOME": str(blocker)}
    assert python("-c", SMALL, cwd=tmp_path, PYTHONPATH=str(tmp_path / name), **places) == ["3.0"]


@on_linux
def test_with_no_room_to_write_the_cache(folder):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100));"
    assert python("-B", "-c", full + SMALL, cwd=folder) == ["3.0"]
    assert not list(folder.rglob("*.nbc"))


def test_with_a_cache_whose_files_were_emptied(folder):
    hits = SMALL + KERNELS.format("swclqr") + "print(any(f.stats.cache_hits for f in kernels))"
    assert python("-c", hits, cwd=folder) == ["3.0", "False"]
    for pattern in "*.nbc", "*.nbi":
        (path,) = folder.rglob(pattern)
        path.write_bytes(b"")
        assert python("-c", hits, cwd=folder) == ["3.0", "False"]
        assert python("-c", hits, cwd=folder) == ["3.0", "True"]  # it has healed


@on_linux
def test_a_failed_write_after_an_edit_leaves_no_stale_code(folder):
    assert python("-B", "-c", SMALL, cwd=folder) == ["3.0"]
    edited = SOURCE.replace("total += a[j] * b[j]", "total -= a[j] * b[j]")
    (folder / "swclqr.py").write_text(edited, "utf-8")
    room_for_the_index = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000));"
    assert python("-B", "-c", room_for_the_index + SMALL, cwd=folder) == ["-3.0"]
    assert python("-B", "-c", SMALL, cwd=folder) == ["-3.0"]


def test_with_a_numba_that_lacks_the_undocumented_options(folder):
    code = """
import numba.core.cpu
real = numba.njit
lacking = "no_cfunc_wrapper", "no_rewrites", "_nrt"
def njit(*args, **options):
    assert not set(options) & set(lacking), options
    return real(*args, **options)
real(lambda: 0)()
numba.njit, numba.core.cpu.CPUTargetOptions = njit, type("Options", (), {})
"""
    assert python("-c", code + SMALL, cwd=folder) == ["3.0"]


def test_no_kernel_is_left_to_compile_once_the_clock_runs():
    code = "import swclqr, examples; from tests.helpers import *" + KERNELS.format("swclqr")
    code += """
solve(Problem(0, 1, x0=1, tf=1), time_limit=600)
waiting = [kernel for kernel in kernels if not kernel.signatures]
for make in examples.paper_1, examples.paper_2, examples.paper_3, everything, priced_cart:
    solve(make())
print(*(kernel.__name__ for kernel in waiting if kernel.signatures))
"""
    assert python("-c", code, cwd=ROOT) == []


@pytest.mark.skipif(multiprocessing.get_all_start_methods()[0] != "fork", reason="needs fork")
def test_a_first_solve_is_off_the_clock_and_forks_beside_a_compiling_thread(folder):
    # The script has no main guard. Its clock stands still, but gains an hour at each compilation.
    (folder / "script.py").write_text("""
import faulthandler, threading, time, numba, swclqr
from numba.core import event
faulthandler.dump_traceback_later(500, exit=True)
hours = [0]
class Clock(event.Listener):
    def on_start(self, event): hours[0] += 1
    def on_end(self, event): pass
event.register("numba:compile", Clock())
time.time = lambda: 3600.0 * hours[0]
A, B = [[[0, 1], [0, -2]], [[0, 1], [0, 0]]], [[[0], [3]], [[0], [1]]]
limits = dict(u_min=-1, u_max=1, x_max=[5, 1.2], xf_min=0, xf_max=0)
cart = swclqr.Problem(A, B, x0=[-3, 0], tf=4, cycles=4, min_dwell=0.3, **limits)
results = []
first = threading.Thread(target=lambda: results.append(swclqr.solve(cart, time_limit=1)))
first.start()
while not hours[0]:
    time.sleep(0.01)
results.append(swclqr.solve(cart, starts=2, workers=2))
first.join()
print(hours[0] > 10, *(result.success for result in results))
""")
    assert python("script.py", cwd=folder) == ["True"] * 3


@on_linux
def test_huge_problems_are_refused_by_name_before_their_memory_is_asked_for():
    code = """
import resource, numpy as np, swclqr
from swclqr import Problem, solve
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))
bounds = dict(u_min=-1, u_max=1, x_min=-2, x_max=2, delta_min=1e-6, delta_max=1e-6)
for attempt in (
    lambda: Problem(np.zeros((3300, 40, 40)), x0=np.zeros(40), tf=1, x_max=1, soft=1),
    lambda: Problem(-1, x0=1, tf=1, sequence=range(10**20)),
    lambda: Problem(-1, x0=1, tf=1, cycles=10**20),
    lambda: Problem(-np.eye(4), np.ones((4, 2)), x0=np.ones(4), tf=1, cycles=10**6, **bounds),
    lambda: Problem([-1] * 30000, 1, x0=1, tf=1, x_min=-np.arange(30000), u_max=np.arange(30000)),
):
    try:
        solve(attempt())
    except ValueError as error:
        print(str(error).split(": expected")[0].replace(" ", "_"))
with open("/proc/self/status") as status:
    print(*(line.split()[1] for line in status if line.startswith("VmHWM")))
"""
    *names, kilobytes = python("-c", code, cwd=ROOT, OPENBLAS_NUM_THREADS="1")
    assert names == ["A_and_soft", "sequence", "cycles", "cycles", "x_min,_x_max,_u_min_and_u_max"]
    assert int(kilobytes) < 1e6


def test_pasted_code_goes_through_cloudpickle(tmp_path):
    # As dask and joblib send it. A lock among its globals would stop that.
    code = SOURCE + (
        "import cloudpickle, pickle\n"
        "run, problem = pickle.loads(cloudpickle.dumps((solve, Problem(0, 1, x0=1, tf=1))))\n"
        "print(round(run(problem).J, 6))"
    )
    assert python("-", cwd=tmp_path, stdin=code, NUMBA_DISABLE_JIT="1") == ["0.40625"]
