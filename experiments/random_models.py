"""Draws queues at random, solves each exactly, and compares: python -m experiments.random_models 500"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import gpuq
from experiments.random_fluids import Drawn, draw_fluid
from gpuq import laws

WRONG_SIGMAS = 5


def _batch(rng: np.random.Generator) -> Any:
    clip = int(rng.integers(4, 90)) if rng.random() < 0.4 else None
    values = np.unique(rng.integers(1, 12, size=3))
    return [
        laws.Zipf(exponent=rng.uniform(2.3, 5), clip=clip),
        laws.DiscretePareto(alpha=rng.uniform(1.3, 4), clip=clip),
        laws.Geometric(p=rng.uniform(0.15, 0.9), clip=clip),
        laws.Poisson(mean=rng.uniform(0.5, 6), clip=clip),
        laws.Discrete(values=values, probabilities=rng.dirichlet(np.ones(len(values)))),
    ][rng.integers(5)]


def _stream(rng: np.random.Generator, mean: float, *, modulated: bool) -> Any:
    """Arrivals with this mean. Where a batch is too small for its share, a Poisson law stands in."""

    def thinned(wanted: float) -> Any:
        batch = _batch(rng)
        share = wanted / float(batch.stop_loss(0))
        return laws.Mixture(weights=(1 - share, share), laws=(0, batch)) if share < 1 else laws.Poisson(mean=wanted)

    if not modulated:
        return thinned(mean)
    states = int(rng.integers(2, 4))
    moves = rng.dirichlet(np.ones(states), size=states) * 10 ** -rng.uniform(0, 2.5, size=(states, 1))
    moves += np.diag(1 - moves.sum(axis=1))
    holding = [1, 1, 3, laws.DiscretePareto(alpha=1.5, clip=5), laws.Geometric(p=0.3)][rng.integers(5)]
    weights = rng.exponential(size=states)
    shares = gpuq.Modulated(transitions=moves, states=(0,) * states)._shares()
    return gpuq.Modulated(
        transitions=moves, holding=holding, states=[thinned(w * mean / (shares @ weights)) for w in weights]
    )


def draw_lattice(seed: int) -> Drawn:
    rng = np.random.default_rng(seed)
    capacity: Any = [
        1,
        2,
        5,
        laws.Discrete(values=(0, 1, 3), probabilities=(0.2, 0.3, 0.5)),
        laws.Poisson(mean=2, clip=6),
    ][rng.integers(5)]
    mean = rng.uniform(0.1, 0.98) * (capacity if isinstance(capacity, int) else float(capacity.stop_loss(0)))
    kind = rng.choice(["independent", "modulated", "two streams"], p=[0.5, 0.35, 0.15])
    arrivals = _stream(rng, mean / (2 if kind == "two streams" else 1), modulated=kind != "independent")
    if kind == "two streams":
        arrivals = [arrivals, _stream(rng, mean / 2, modulated=False)]
    measure = str(rng.choice(["tail", "pmf", "loss_rate", "loss_fraction"], p=[0.5, 0.2, 0.15, 0.15]))
    top = int(rng.integers(8, 300 if kind == "independent" else 120))
    limited = measure in ("tail", "pmf") and rng.random() < 0.4
    overflow = str(rng.choice(["after_drain", "before_drain"]))
    model = gpuq.Lindley(arrivals=arrivals, capacity=capacity, buffer=top if limited else math.inf, overflow=overflow)
    return model, model, measure, sorted({int(rng.integers(0, top // 4)), int(rng.integers(top // 4, top + 1))})


@dataclass
class Tally:
    levels: int = 0
    ok: int = 0
    covered: int = 0
    wrong: int = 0
    unsolved: int = 0


def compare(seed: int, tally: Tally, draw: Callable[[int], Drawn] = draw_lattice, **options: Any) -> list[str]:
    """Adds one model to the tally, and returns a line for each level that is wrong or not ok."""
    model, solvable, measure, levels = draw(seed)
    try:
        truth = np.asarray(gpuq.exact(solvable, levels, measure=measure))
    except gpuq.InputError:
        tally.unsolved += 1
        return []
    result, lines = gpuq.estimate(model, levels, measure=measure, seed=seed, progress=False, **options), []
    for i, level in enumerate(levels):
        ok = result.status[i] == "ok"
        wrong = ok and abs(result.estimate[i] - truth[i]) > WRONG_SIGMAS * result.stderr[i] + 1e-5 * truth[i] + 1e-60
        tally.levels, tally.ok, tally.wrong = tally.levels + 1, tally.ok + ok, tally.wrong + wrong
        tally.covered += ok and result.ci_low[i] <= truth[i] * (1 + 1e-5) and truth[i] * (1 - 1e-5) <= result.ci_high[i]
        if wrong or not ok:
            verdict = "WRONG" if wrong else result.status[i]
            lines.append(
                f"model {seed} {measure} at {level}: {verdict} {result.estimate[i]:.4g} +- "
                f"{result.stderr[i]:.2g}, exact {truth[i]:.4g}; {result.note[i]}"
            )
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=int)
    parser.add_argument("--fluid", action="store_true", help="fluid models, in place of lattice queues")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--rtol", type=float, default=0.05)
    parser.add_argument("--max-seconds", type=float, default=10)
    parser.add_argument("--threads", type=int)
    arguments, tally = parser.parse_args(), Tally()
    draw = draw_fluid if arguments.fluid else draw_lattice
    options = {name: getattr(arguments, name) for name in ("rtol", "max_seconds", "threads")}
    for seed in range(arguments.first, arguments.first + arguments.models):
        for line in compare(seed, tally, draw, **options):
            print(line, flush=True)
    print(", ".join(f"{count} {name}" for name, count in vars(tally).items()))
    raise SystemExit(bool(tally.wrong))


if __name__ == "__main__":
    main()
