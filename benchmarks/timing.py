"""Ways to time things on a machine whose speed drifts, and to report them."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).resolve().parent


def timed(function: Callable[..., Any], *args: Any, **keywords: Any) -> tuple[Any, float]:
    """Return a call's result and its seconds."""
    start = time.perf_counter()
    return function(*args, **keywords), time.perf_counter() - start


def race(*calls: Callable[[], Any], seconds: float = 1.0, rounds: int = 1) -> list[float]:
    """Call the functions in turn, in short bursts, and return their median times.

    The race lasts about this many seconds, but at least this many rounds.
    """
    times: list[list[float]] = [[] for _ in calls]
    end = time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < end:
        rounds -= 1
        for call, samples in zip(calls, times, strict=True):
            burst = time.perf_counter() + 0.05
            while (start := time.perf_counter()) < burst:
                call()
                samples.append(time.perf_counter() - start)
    return [float(np.median(samples)) for samples in times]


@contextmanager
def capped(seconds: float) -> Iterator[None]:
    """End this process if the block takes longer. For use within `isolated` only.

    Nothing gentler interrupts compiled code, and Fatrop can loop for ever on a NaN.
    """
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def isolated(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function in a forked process, with warnings off. Return None if `capped` ends it."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def work() -> None:
        warnings.simplefilter("ignore")
        sender.send(function(*args))

    process = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        if process.exitcode == -signal.SIGALRM:
            return None
        raise RuntimeError(f"the forked process ended with code {process.exitcode}") from None
    finally:
        receiver.close()
        process.kill()
        process.join()


def python(code: str, **environment: str | None) -> str:
    """Run code in a new interpreter, and return what it prints. None unsets a variable."""
    path = f"{HERE.parent}{os.pathsep}{HERE}"
    wanted = {**os.environ, "PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": None, **environment}
    settings = {name: value for name, value in wanted.items() if value is not None}
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=settings, cwd=HERE.parent, text=True)


def geometric_mean(values: Any) -> float:
    """Return the mean that suits ratios."""
    return float(np.exp(np.log(values).mean()))


def show(seconds: float) -> str:
    """Format a time to three digits."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def figure(value: float) -> str:
    """Format a number to three digits, without an exponent."""
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"


def ratio(speed_up: float) -> str:
    """Format a speed-up, in bold if it is a loss."""
    return figure(speed_up) if speed_up >= 1 else f"**{speed_up:.2g}**"


def listing(names: Iterable[str]) -> str:
    """Return names as code in brackets, to follow their count. No names give no text."""
    text = ", ".join(f"`{name}`" for name in names)
    return text and f" ({text})"


def span(seeds: range) -> str:
    """Name the first seed and the last."""
    return f"{seeds[0]:,} to {seeds[-1]:,}"


def table(head: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows)) + "\n"
