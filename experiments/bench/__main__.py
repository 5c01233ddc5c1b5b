"""Each section prints one Markdown table."""

import json
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpuq
from experiments.bench.gpu import kernel_figures
from experiments.known import CASES
from gpuq import laws
from gpuq.backends.base import Backend, Pace, Unavailable, open_backend
from gpuq.backends.compiler import processor_name
from gpuq.engine import loop
from gpuq.engine.doctor import bench_kernels, throughput
from gpuq.estimators.choice import make_plan
from gpuq.estimators.plan import Plan
from gpuq.estimators.walk.crude import WINDOW
from gpuq.models.question import Question

Table = list[list[str]]
SCENARIOS = Path(__file__).parent.parent / "scenarios"
MG1, MULTIPLEXER = CASES["mg1-lomax"].model, CASES["mux-20-sources"].model


def seconds(action: Callable[[], Any], repeats: int = 1) -> float:
    """The best of several, without cached plans."""
    times = []
    for _ in range(repeats):
        loop._plans.clear()
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def plan_of(model: Any, level: float, method: str, measure: str = "tail") -> Plan:
    plan = make_plan(Question(model, measure, level), method)
    assert isinstance(plan, Plan)
    return plan


def backends() -> list[Backend]:
    try:
        first = [open_backend("cuda")]
    except Unavailable:
        first = []
    return [*first, open_backend("cpu"), open_backend("numpy")]


def raw_rate() -> Table:
    from experiments.bench import peers

    model = gpuq.GG1(
        service=laws.Pareto(alpha=peers.ALPHA, minimum=peers.MINIMUM), interarrival=laws.Exponential(mean=1)
    )
    kernel = plan_of(model, peers.LEVEL, "crude").kernel

    def crude(backend: Backend, customers: int) -> float:
        return float(backend.run(kernel, 1, 0, customers // WINDOW, Pace())[:, 0].mean())

    entrants: dict[str, tuple[Callable[[int], float], int]] = {
        "Ciw": (peers.with_ciw, 10_000),
        "SimPy": (peers.with_simpy, 20_000),
        "Blocked NumPy recursion": (peers.with_numpy, 2**23),
        "Numba loop": (peers.with_numba, 2**24),
        "gpuq numpy": (partial(crude, open_backend("numpy")), 2**21),
        "gpuq cpu, one thread": (partial(crude, open_backend("cpu", 1)), 2**24),
        "gpuq cpu, two threads": (partial(crude, open_backend("cpu", 2)), 2**25),
    }
    rates = dict.fromkeys(entrants, 0.0)
    for _ in range(4):  # in turn, so that a slow spell of the machine falls on all alike
        for name, (serve, customers) in entrants.items():
            rates[name] = max(rates[name], customers / seconds(partial(serve, customers)))
    rows = [[name, f"{rate:.2g}", f"{rate / rates['Numba loop']:.2g}"] for name, rate in rates.items()]
    return [["Crude M/G/1", "Customers a second", "Over the Numba loop"], *rows]


def conditional() -> Table:
    from experiments.bench.peers import asmussen_kroese

    rng, level, rows = np.random.default_rng(1), 6.5e5, []
    variance = asmussen_kroese(10**6, level, rng)[1]
    for rtol in (0.01, 0.0005):
        plain = seconds(partial(asmussen_kroese, int(variance * (1.96 / rtol) ** 2), level, rng), 2)
        ours = seconds(partial(gpuq.estimate, MG1, [level], rtol=rtol, seed=1, backend="cpu", threads=1), 3)
        rows.append([f"±{rtol:.2%}", f"{plain:.3f}", f"{ours:.3f}", f"{ours / plain:.2g}"])
    return [["M/G/1 at 1e-8, one core", "Asmussen-Kroese in Numba, s", "gpuq cpu, s", "Ratio"], *rows]


def time_to_precision() -> Table:
    """Crude's time is a lower bound: it takes every step as independent, so that each 1 / P steps give one hit."""
    kinds = {
        "sum-of-20": 4.5e4,
        "mg1-lomax": 6.5e5,
        "gg1-erlang-gaps": 8.6e4,
        "dg1-weibull": 120.0,
        "truncated-zipf": 302.0,
    }
    kinds |= {
        "loss-zipf": 2800.0,
        "two-time-scales": 54.0,
        "flows": 5.8e4,
        "two-long-periods": 155.0,
        "mux-20-sources": 12750.0,
    }
    available, rows = backends(), []
    for name, level in kinds.items():
        case, row = CASES[name], [name]
        for backend in available:
            run = partial(case.estimate, levels=[level], backend=backend.name, seed=1, max_seconds=8)
            run(max_seconds=0.01)
            loop._plans.clear()
            result = run()
            slower = ((result.ci_high - result.ci_low)[0] / 2 / result.estimate[0] / 0.01) ** 2
            row.append(
                f"{result.seconds:.2f}"
                if result.status[0] == "ok"
                else f"{result.seconds * slower:.0f}*"
                if slower < 1e4
                else "over 8"
            )
        steps = throughput(available[-2], plan_of(case.model, min(level, 10), "crude", case.measure).kernel, 0.3)[1]
        rows.append([*row, f"{196**2 / 1e-8 / steps:.0e}*"])
    return [["Seconds to ±1% near 1e-8", *(backend.name for backend in available), "Crude on cpu, at least"], *rows]


def kernels() -> Table:
    rows = []
    for name, kernel in bench_kernels().items():
        one, two, twin = (
            max(throughput(b, kernel, 0.8)[0] for _ in range(2))
            for b in (open_backend("cpu", 1), open_backend("cpu", 2), open_backend("numpy"))
        )
        rows.append([name, f"{two:.2g}", f"{two / one:.2f}", f"{two / twin:.1f}"])
    return [["Kernel", "Replications a second, two threads", "Over one thread", "Over numpy"], *rows]


def in_a_process(code: str) -> tuple[float, float]:
    """Seconds and peak megabytes of some code that may use gpuq and CASES."""
    before = "import gpuq, time; from experiments.known import CASES; gpuq.estimate, gpuq.fit; t = time.time()"
    after = "print([time.time() - t, int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024])"
    done = subprocess.run(
        [sys.executable, "-c", f"{before}; {code}; {after}"], capture_output=True, text=True, check=True
    )
    took, memory = json.loads(done.stdout)
    return took, memory


def growth() -> Table:
    flows, many = "CASES['flows'].estimate(seed=1, replications=300, levels={})", "CASES['exponential-sources'].model"
    crowd = (
        f"m = {many}; gpuq.estimate(m._replace(capacity=0.3 * {{0}}, "
        f"sources=[m.sources[0]._replace(count={{0}})]), [1], seed=1, method='crude', replications=100)"
    )
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**6, 10**7):
            subprocess.run(
                [
                    sys.executable,
                    "-m",
                    "gpuq",
                    "trace",
                    SCENARIOS / "mg1.toml",
                    "-n",
                    str(rows),
                    "-o",
                    f"{folder}/{rows}.csv",
                    "--seed=1",
                ],
                check=True,
            )
        cases: dict[str, tuple[str, Any, Any]] = {
            "Level, Poisson flows: 1e4 to 1e5": (flows, [1e4], [1e5]),
            "Level, M/G/1: 1e5 to 1e6": (
                "CASES['mg1-lomax'].estimate(seed=1, replications=3e6, levels={})",
                [1e5],
                [1e6],
            ),
            "Sources, crude: 1,000 to 10,000": (crowd, 1000, 10_000),
            "Number of levels: 20 to 200": (
                "CASES['mg1-lomax'].estimate(seed=1, levels={{'from': 10, 'to': 1e6, 'points': {}}})",
                20,
                200,
            ),
            "Replications: 3e6 to 3e7": (
                "CASES['mg1-lomax'].estimate(seed=1, levels=[1e6], replications={})",
                3e6,
                3e7,
            ),
            "Rows of CSV to fit: 1e6 to 1e7": (f"gpuq.fit('{folder}/{{}}.csv', column='size')", 10**6, 10**7),
        }
        measured = {name: [in_a_process(code.format(size)) for size in sizes] for name, (code, *sizes) in cases.items()}
    table = [
        [name, f"{small[0]:.1f} to {large[0]:.1f}", f"{small[1]:.0f} to {large[1]:.0f}"]
        for name, (small, large) in measured.items()
    ]
    return [["Ten times the", "Seconds", "Peak MB"], *table]


def cluster() -> Table:
    from distributed import Client, LocalCluster

    local: dict[str, Any] = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    times = []
    for workers in (1, 2):
        with LocalCluster(n_workers=workers, threads_per_worker=1, **local) as pool, Client(pool) as client:
            gpuq.estimate(MULTIPLEXER, [1000], replications=100, seed=1, client=client)
            times.append(
                seconds(partial(gpuq.estimate, MULTIPLEXER, [1000], replications=16_000, seed=1, client=client))
            )
    with tempfile.TemporaryDirectory() as folder:
        for index in range(1000):
            gpuq.estimate(
                MG1, [1e4, 1e6], replications=10**5, seed=1, shard=(index, 1000), output=f"{folder}/{index}.h5"
            )
        merging = seconds(partial(gpuq.merge, sorted(Path(folder).iterdir())))
    return [
        ["Cluster", "Measured"],
        ["Two Dask workers over one", f"{times[0] / times[1]:.2f} times"],
        ["Merging 1,000 shards", f"{merging:.1f} s"],
    ]


def commands() -> Table:
    def command(*arguments: Any) -> str:
        start = partial(
            subprocess.run,
            [Path(sys.executable).with_name("gpuq"), *arguments],
            capture_output=True,
            check=True,
            cwd=folder,
        )
        return f"{seconds(start, 1 if 'fbm' in str(arguments) else 3):.2f}"

    with tempfile.TemporaryDirectory() as folder:
        rows = [["`gpuq --help`", command("--help")]]
        rows += [
            [f"`gpuq run {name}`", command("run", SCENARIOS / name, "--force", "--seed=1")]
            for name in ("mg1.toml", "fbm.toml")
        ]
    found = gpuq.size(MULTIPLEXER, target=1e-8, seed=1)
    one = seconds(partial(gpuq.estimate, MULTIPLEXER, [found.value], seed=1))
    rows.append(
        ["Sizing the multiplexer for 1e-8", f"{found.seconds:.2f}, or {found.seconds / one:.1f} runs at the answer"]
    )
    return [["Command", "Seconds"], *rows]


SECTIONS = {
    section.__name__: section
    for section in (raw_rate, conditional, time_to_precision, kernels, growth, cluster, commands, kernel_figures)
}

if __name__ == "__main__":
    logging.getLogger("gpuq").setLevel(logging.ERROR)
    print(processor_name())
    with loop.one_blas_thread():
        for chosen in sys.argv[1:] or SECTIONS:
            header, *body = SECTIONS[chosen]()
            print(
                "", *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *body)), sep="\n", flush=True
            )
