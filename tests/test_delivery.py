"""Tests of how swclqr reaches people: pasted, installed and interrupted."""

import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

import swclqr
from tests.helpers import ROOT

SOURCE = (ROOT / "swclqr.py").read_text("utf-8")
EXAMPLE_3 = (
    "print(round({0}solve({0}Problem([[[-1, 0], [1, 2]], [[1, 1], [1, -2]]], "
    "x0=[1, 1], tf=1, cycles=3)).J, 6))"
)
EXPM = "print(round({0}expm([[1]])[0, 0], 6))"  # compiles the fewest kernels
CLEAN = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "PYTHONPATH"))} | {
    "MPLBACKEND": "agg"
}
KERNELS = "\nimport numba; kernels = list(filter(numba.extending.is_jitted, vars({0}).values()))\n"


def python(*args, cwd, stdin=None, **environment):
    """Run a new interpreter, and return the words that it prints."""
    settings = {"cwd": cwd, "input": stdin, "env": CLEAN | environment, "encoding": "utf-8"}
    run = subprocess.run([sys.executable, *args], capture_output=True, timeout=600, **settings)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_renamed_and_then_inside_a_package(tmp_path):
    package = tmp_path / "vendor"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "lqr.py").write_text(SOURCE, "utf-8")
    assert python("-c", "import lqr;" + EXAMPLE_3.format("lqr."), cwd=package) == ["2.252397"]
    code = (
        "from vendor import lqr;"
        + EXAMPLE_3.format("lqr.")
        + KERNELS.format("lqr")
        + "print(any(f.stats.cache_hits for f in kernels))"
    )
    assert python("-c", code, cwd=tmp_path) == ["2.252397", "False"]
    assert python("-c", code, cwd=tmp_path) == ["2.252397", "True"]


def test_in_a_read_only_folder(tmp_path):
    # Permissions do not stop root, so plain files also stand where the cache folders would go.
    (tmp_path / "swclqr.py").write_text(SOURCE, "utf-8")
    blocker = tmp_path / "__pycache__"
    blocker.touch()
    tmp_path.chmod(0o555)
    code = (
        "import swclqr;"
        + EXAMPLE_3.format("swclqr.")
        + KERNELS.format("swclqr")
        + "print(*{f.stats.cache_path for f in kernels})"
    )
    assert python("-c", code, cwd=tmp_path, HOME=str(blocker), XDG_CACHE_HOME=str(blocker)) == [
        "2.252397",
        "None",
    ]
    tmp_path.chmod(0o755)


def test_piped_to_python(tmp_path):
    assert python("-", cwd=tmp_path, stdin=SOURCE + EXAMPLE_3.format("")) == ["2.252397"]


def test_in_a_notebook_cell_and_after_an_edit(tmp_path):
    edited = SOURCE.replace("C[i, j] = total", "C[i, j] = 0.0")
    assert edited != SOURCE
    cells = [SOURCE, EXAMPLE_3.format(""), edited, EXPM.format("").replace("[[1]]", "[[9]]")]
    code = "import sys, IPython; shell = IPython.InteractiveShell.instance()\n"
    code += (
        "for cell in eval(sys.stdin.read()): shell.run_cell(cell, store_history=True).raise_error()"
    )
    assert python("-c", code, cwd=tmp_path, stdin=ascii(cells), IPYTHONDIR=str(tmp_path)) == [
        "2.252397",
        "0.0",
    ]


def test_without_the_compiler_a_debugger_reaches_every_kernel():
    code = """
import sys, warnings, examples, swclqr
warnings.simplefilter("error")
entered = set()
sys.settrace(lambda frame, event, arg: entered.add(frame.f_code.co_name))
solution = swclqr.solve(examples.paper_2().replace(sequence=[0, 0, 0, 1], cycles=1))
swclqr.solve(swclqr.Problem([[0, 1], [0, 0]], [0, 1], x0=[0, 1], tf=3, cycles=2, x_max=[0.3, 9]))
warnings.filterwarnings("ignore", "No feasible point")
# Saturated inputs call for interior-point steps.
beyond = dict(u_min=-1, u_max=1, xf_min=[1, 0], xf_max=[1, 0])
swclqr.solve(swclqr.Problem([[0, 1], [0, 0]], [0, 1], x0=[0, 0], tf=1, cycles=10, **beyond))
swclqr.solve(swclqr.Problem([[-0.1] * 9] * 9, x0=[1] * 9, tf=1))  # large enough for BLAS
replay = swclqr.simulate(solution.problem, solution.u, solution.delta)
print(solution.success, abs(replay.J / solution.J - 1) < 1e-9)
print(*entered)
"""
    success, agrees, *entered = python("-c", code, cwd=ROOT, NUMBA_DISABLE_JIT="1")
    listing = "import swclqr" + KERNELS.format("swclqr") + "print(*(f.__name__ for f in kernels))"
    kernels = python("-c", listing, cwd=ROOT)
    assert success == agrees == "True" and len(kernels) > 10 and set(kernels) <= set(entered)


def test_each_kernel_has_one_signature_and_a_plain_problem_needs_few():
    code = """
import numba, examples, swclqr
kernels = {k: f for k, f in vars(swclqr).items() if numba.extending.is_jitted(f)}
swclqr.solve(examples.paper_1())
plain = {k for k, f in kernels.items() if f.signatures}
for problem in examples.paper_2(), examples.paper_3(), examples.converter(), examples.cartpole():
    solution = swclqr.solve(problem)
    swclqr.simulate(problem, solution.u, solution.delta).state(problem.tf)
    swclqr.expm(problem.A[0])
print(bool(plain), plain < {k for k, f in kernels.items() if f.signatures})
print(max(len(f.signatures) for f in kernels.values()))
"""
    assert python("-c", code, cwd=ROOT) == ["True", "True", "1"]


def test_the_file_carries_its_version_licence_and_credit():
    assert "MIT" in SOURCE.splitlines()[0] and re.fullmatch(r"\d+\.\d+\.\d+", swclqr.__version__)
    assert "Gori" in swclqr.__doc__ and "10.1016/j.nahs.2025.101625" in swclqr.__doc__


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_long_solve(workers):
    code = f"swclqr.solve(examples.paper_1(), starts=10**5, workers={workers}, verbose=True)"
    code = "import examples, swclqr;" + code
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);" + code
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=ROOT, env=CLEAN, start_new_session=True, **pipes
    ) as child:
        try:
            assert "Compiling" in child.stdout.readline()
            assert "iteration" in child.stdout.readline()
            os.killpg(child.pid, signal.SIGINT)
            assert child.communicate(timeout=30)[1].count("KeyboardInterrupt") == 1
            with pytest.raises(ProcessLookupError):  # no worker is left in its group
                os.killpg(child.pid, 0)
        finally:
            child.kill()


@pytest.mark.install
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_outside_the_checkout(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    for name in ("swclqr.py", "setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        python("-m", "pip", "wheel", "--no-deps", "-w", tmp_path, source, cwd=tmp_path)
        target = next(tmp_path.glob(f"swclqr-{swclqr.__version__}-*.whl"))
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Test"],
        ):
            subprocess.run(["git", *command], cwd=source, check=True, capture_output=True)
        target = f"git+{source.as_uri()}"
    python("-m", "pip", "install", "--no-deps", "--target", site, target, cwd=tmp_path)
    code = "import swclqr; print(swclqr.__file__);" + EXAMPLE_3.format("swclqr.")
    assert python("-c", code, cwd=tmp_path, PYTHONPATH=str(site)) == [
        str(site / "swclqr.py"),
        "2.252397",
    ]


def test_examples_are_listed_run_and_saved(tmp_path):
    assert {"paper_1", "paper_2", "paper_3", "cartpole", "converter"} <= set(
        python("examples.py", cwd=ROOT)
    )
    printed = " ".join(
        python("examples.py", "paper_1", "paper_3", "--save", tmp_path / "new", cwd=ROOT)
    )
    assert (
        "J=28.2793" in printed and "published: J = 28.71" in printed and "[0.1, 0.297," in printed
    )
    assert {path.name for path in (tmp_path / "new").iterdir()} == {"paper_1.png", "paper_3.png"}


def test_the_method_s_tests_need_no_other_file(tmp_path):
    for name in ("swclqr.py", "test_swclqr.py"):
        shutil.copy(ROOT / name, tmp_path)
    assert "passed," in python("-m", "pytest", "-q", "-k", "slow_mode", cwd=tmp_path)
