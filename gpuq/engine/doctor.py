"""Checks each back end against known values, and times it."""

import math
import time
from collections.abc import Callable

import numpy as np

from gpuq import laws
from gpuq.backends.base import Backend, Pace, Unavailable
from gpuq.backends.blocks import Batch
from gpuq.backends.choice import open_backend
from gpuq.engine.loop import one_blas_thread
from gpuq.errors import RunFailure
from gpuq.estimators.plan import Kernel, Plan
from gpuq.families.base import Question
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.sources import OnOff
from gpuq.families.measures import TAIL
from gpuq.families.recursion.model import GG1, Lindley
from gpuq.families.registry import make_plan
from gpuq.families.servers.model import GGc
from gpuq.families.sum.model import Sum

# Philox4x32-10 on the digits of pi, from the known answers published with Random123.
_PHILOX_INPUT = (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0)
_PHILOX_OUTPUT = (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1)
_MOST_SIGMAS = 5
_BENCH_SECONDS = 3.0


def _kernel(question: Question, method: str) -> Kernel:
    plan = make_plan(question, method)
    assert isinstance(plan, Plan)
    return plan.kernel


def _checks() -> list[tuple[str, Kernel, int, float]]:
    """Name, kernel, replications, and the closed form that it must reproduce."""
    unit = laws.Exponential(mean=1)
    pair, x = Sum(terms=laws.Pareto(alpha=1, minimum=1), count=2), 1e8
    walk = Lindley(arrivals=laws.Discrete(values=(0, 2), probabilities=(0.7, 0.3)), capacity=1)
    pool = GGc(service=unit, interarrival=unit, servers=2)
    source = Fluid(capacity=1, sources=(OnOff(peak_rate=2, on=unit, off=laws.Exponential(mean=3)),), buffer=1e6)
    return [
        ("conditional", _kernel(Question(pair, TAIL, x), "conditional"), 4000, 2 / x + 2 * math.log(x - 1) / x**2),
        (
            "crude",
            _kernel(Question(GG1(service=laws.Exponential(mean=0.5), interarrival=unit), TAIL, 1), "crude"),
            200,
            math.exp(-1) / 2,
        ),
        ("guided", _kernel(Question(walk, TAIL, 20), "importance"), 2000, (3 / 7) ** 21),
        ("fluid", _kernel(Question(source, TAIL, 12), "importance"), 4000, math.exp(-8) / 2),
        ("passage", _kernel(Question(walk, TAIL, 10, 12), "importance"), 2000, 0.3**11),
        ("crude servers", _kernel(Question(pool, TAIL, 0), "crude"), 50, 1 / 3),
        ("aimed servers", _kernel(Question(pool, TAIL, 10), "importance"), 4000, math.exp(-10) / 3),
    ]


def bench_kernels() -> dict[str, Kernel]:
    heavy = GG1(service=laws.Lomax(alpha=2.5, mean=0.8), interarrival=laws.Exponential(mean=1))
    stairs = Lindley(arrivals=laws.Mixture(weights=(0.7, 0.3), laws=(0, laws.Zipf(exponent=3.8, clip=300))), capacity=1)
    sources = OnOff(count=20, peak_rate=2, on=laws.DiscretePareto(alpha=3), off=laws.Geometric(p=0.05))
    return {
        "conditional": _kernel(Question(heavy, TAIL, 1e6), "conditional"),
        "crude": _kernel(Question(heavy, TAIL, 10), "crude"),
        "guided": _kernel(Question(stairs, TAIL, 450), "importance"),
        "fluid": _kernel(Question(Fluid(capacity=3, slotted=True, sources=(sources,)), TAIL, 1000), "importance"),
    }


def throughput(backend: Backend, kernel: Kernel, seconds: float) -> tuple[float, float]:
    """Replications and steps per second, in the largest batch that fits the time."""
    backend.prepare(kernel)
    count = 64
    while True:
        began = time.perf_counter()
        if backend.compiles:
            (sums,) = backend.sums([Batch(kernel, 1, 0, count)], Pace())
            done, steps = sums[:, 0].sum(), sums[:, -1].sum()
        else:
            done, steps = count, backend.run(kernel, 1, 0, count, Pace())[:, 2].sum()
        took = time.perf_counter() - began
        if took > seconds / 3 or count >= 2**22:
            return float(done) / took, float(steps) / took
        count = min(int(count * min(seconds / 2 / took, 16)), 2**22)


def _faults(backend: Backend, checks: list[tuple[str, Kernel, int, float]]) -> list[str]:
    faults = (
        []
        if tuple(backend.philox(np.array(_PHILOX_INPUT, dtype=np.uint32))) == _PHILOX_OUTPUT
        else ["the generator is wrong"]
    )
    for name, kernel, count, truth in checks:
        backend.prepare(kernel)
        scores = backend.run(kernel, 1, 0, count, Pace())[:, 0]
        if not abs(scores.mean() - truth) <= _MOST_SIGMAS * math.hypot(scores.std() / math.sqrt(count), 1e-6 * truth):
            faults.append(f"the {name} kernel gives {scores.mean():.4g} for {truth:.4g}")
    return faults


def examine(say: Callable[[str], object], *, bench: bool) -> bool:
    """Whether every back end that is present is also right."""
    working, healthy = [], True
    with one_blas_thread():
        checks = _checks()
        for name in ("cuda", "cpu", "numpy"):
            try:
                backend = open_backend(name)
                faults = _faults(backend, checks)
            except Unavailable as reason:
                say(f"{name:6} not available: {reason}")
                continue
            except RunFailure as error:
                faults = [str(error)]
            healthy &= not faults
            working += [backend] * (not faults)
            say(
                f"{name:6} FAILED: {'; '.join(faults)}"
                if faults
                else f"{name:6} ok: {backend.device}; generator and {len(checks)} kernels match known values"
            )
        for name, kernel in bench_kernels().items() if bench else ():
            for backend in working:
                replications, steps = throughput(backend, kernel, _BENCH_SECONDS)
                say(f"{name:12} {backend.name:6} {replications:9.3g} replications/s {steps:9.3g} steps/s")
    return healthy
