"""Runs scenarios as a GPU would be asked to, on the processor, and prints the modelled times.

python -m experiments.gpu_model SCENARIO.toml... [--sweep KEY FROM TO POINTS] [--rtol RTOL]
"""

import argparse
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from experiments.gpu_model.cards import CARDS
from experiments.gpu_model.profiles import Part, Profile, drawn_at_once, profile, with_room
from experiments.gpu_model.trace import Counts
from gpuq.arrays import Array, Integers
from gpuq.backends.base import Pace
from gpuq.backends.blocks import Batch
from gpuq.backends.cpu import CpuBackend
from gpuq.backends.cuda import MOST_OUTCOMES
from gpuq.backends.layout import WARP, team_size
from gpuq.engine.job import Job, Setting
from gpuq.engine.origins import origin_of
from gpuq.engine.workers import LocalWorkers
from gpuq.estimators.plan import Kernel, Plan
from gpuq.results.hdf5 import read_scenario
from gpuq.scenario.scenario import Scenario
from gpuq.spec import replaced

_TRACE_RATIO = 1.2  # a plan takes the trace of an earlier one whose mean steps, and their spread, are this close


class Recorder(CpuBackend):
    """As wide as the first card, so the run loop treats it as one. It models each round."""

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self.parts: list[Part] = []
        self.traces: list[tuple[tuple[str, int], Array, Profile]] = []
        self.plans: WeakKeyDictionary[Kernel, str] = WeakKeyDictionary()
        self.by_plan: defaultdict[str, list[tuple[int, float]]] = defaultdict(list)  # replications, core seconds
        self.seconds = {card: defaultdict[str, float](float) for card in CARDS}
        self.counts: dict[tuple[str, int], tuple[Profile, Array]] = {}  # by kernel; the steps follow the Counts
        self.steps = self.critical_steps = 0.0

    def width(self, kernel: Kernel) -> int:
        return CARDS[0].most_lanes // team_size(kernel)

    def run(self, kernel: Kernel, seed: int, first: int, count: int, pace: Pace) -> Array:
        raise SystemExit("the model does not cover array code, or measures that are a ratio of two kernels")

    def sums(self, batches: Sequence[Batch], pace: Pace) -> list[Array]:
        share, self.parts, sums = min(MOST_OUTCOMES / sum(batch.size for batch in batches), 1), [], []
        for kernel, key, first, size in batches:
            sums += super().sums([Batch(with_room(kernel), key, first, max(int(size * share), 1))], Pace())
            if kernel not in self.plans:
                self.plans[kernel] = origin_of(Plan("", kernel)).plan
            self.by_plan[self.plans[kernel]].append((len(self.parts[-1].steps), self.parts[-1].core_seconds))
        self._model_round()
        return sums

    def _run_lanes(self, batch: Batch, blocks: Integers, outcomes: Array, pace: Pace) -> None:
        began = time.process_time()
        super()._run_lanes(batch, blocks, outcomes, pace)
        self.parts.append(Part(batch, outcomes[: batch.size, 2].copy(), time.process_time() - began))

    def _profile(self, part: Part) -> Profile:
        kernel, steps = part.batch.kernel, part.steps
        kind = (str(kernel.compiled_name), team_size(kernel))
        shape = np.log([steps.mean(), np.mean(steps > 1) + 0.01, drawn_at_once(kernel)])
        for other_kind, other_shape, found in self.traces:
            if other_kind == kind and np.abs(shape - other_shape).max() < np.log(_TRACE_RATIO):
                return found
        self.traces.append((kind, shape, profile(part)))
        return self.traces[-1][2]

    def _model_round(self) -> None:
        profiles = [(self._profile(part), part) for part in self.parts]
        for card, seconds in self.seconds.items():
            for cause, more in card.seconds(profiles).items():
                seconds[cause] += more
        self.steps += sum(part.steps.sum() for part in self.parts)
        self.critical_steps += max(part.steps.max() / drawn_at_once(part.batch.kernel) for part in self.parts)
        for found, (_, steps, _) in profiles:
            kind = (str(self.parts[0].batch.kernel.compiled_name), found.team)
            earlier = self.counts[kind][1] if kind in self.counts else 0
            self.counts[kind] = found, earlier + np.append(found.total(steps, 1), steps.sum())


def modelled(name: str, scenario: Scenario, threads: int = 1) -> tuple[dict[str, str], list[dict[str, str]]]:
    """A row for the run, and one for each kernel in it."""
    recorder = Recorder(threads)
    job = Job(replaced(scenario, run=scenario.run.overridden(seed=1, max_seconds=np.inf)), Setting())
    job.run(LocalWorkers(recorder))
    # The processor does not run ahead, so it is charged only for the replications that the stopping rule took.
    used = {cell.origin.plan: cell.moments.count for cell in job.state.cells}
    spent = {plan: np.sum(rounds, axis=0) for plan, rounds in recorder.by_plan.items()}
    two_cores = sum(used[plan] * seconds / count / 2 for plan, (count, seconds) in spent.items())
    run = {
        "Run": name,
        "Most rounds of a level": str(max(map(len, recorder.by_plan.values()))),
        "Steps over critical path": f"{recorder.steps / recorder.critical_steps:,.0f}",
        "Replications used": f"{sum(used.values()) / sum(count for count, _ in spent.values()):.0%}",
        "Two cores": f"{two_cores:.3g} s",
    }
    for card, causes in recorder.seconds.items():
        seconds = sum(causes.values())
        shares = ", ".join(f"{cause} {part / seconds:.0%}" for cause, part in Counter(causes).most_common(2))
        run[f"{card.name}, modelled"] = f"{seconds:.2g} s ({two_cores / seconds:.3g}x; {shares})"
    return run, [_kernel_row(f"{kernel} ({name})", *own) for (kernel, _), own in recorder.counts.items()]


def _kernel_row(name: str, found: Profile, totals: Array) -> dict[str, str]:
    counts = Counts(*totals[:-1] / totals[-1] * WARP)
    return {
        "Kernel": name,
        "Lanes to a path": str(found.team),
        "Registers; spilled bytes": f"{found.registers}; {found.spilled_bytes}",
        "Warp busy": f"{counts.busy:.0%}",
        "Instructions, for 32 steps": f"{counts.instructions:.0f}",
        "In float64": f"{counts.float64:.0f}",
        "Cache lines": f"{counts.lines:.0f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="+", type=Path)
    parser.add_argument("--sweep", nargs=4, metavar=("KEY", "FROM", "TO", "POINTS"))
    parser.add_argument("--rtol", type=float, help="a looser one is quicker to model, and fills a GPU less")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    runs, kernels = [], []
    for path in arguments.scenarios:
        scenario, name = read_scenario(path), path.stem
        if arguments.rtol:
            scenario = replaced(scenario, run=scenario.run.overridden(rtol=arguments.rtol))
        if arguments.sweep:
            key, low, high, points = arguments.sweep
            scenario = replaced(scenario, sweep={key: np.linspace(float(low), float(high), int(points)).tolist()})
            name += f", {points} points"
        run, rows = modelled(name, scenario, arguments.threads)
        runs.append(run)
        kernels += rows
    for table in (runs, kernels):
        lines = [list(table[0]), ["---"] * len(table[0]), *(list(row.values()) for row in table)]
        print(*(f"| {' | '.join(line)} |" for line in lines), "", sep="\n")


if __name__ == "__main__":
    main()
