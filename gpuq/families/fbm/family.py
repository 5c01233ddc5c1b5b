"""The family of fractional Brownian queues."""

import math

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.plan import Plan
from gpuq.families.base import Family, Question
from gpuq.families.fbm.model import FractionalBrownian
from gpuq.families.fbm.noise import fractional_noise, noise_spectrum
from gpuq.families.fbm.planner import fbm_plan
from gpuq.families.traces import Extent
from gpuq.theory.statement import NotApplicable, Statement


def norros_bound(question: Question[FractionalBrownian]) -> Statement:
    """The likeliest single time of overflow; in slotted time, the better of the two whole times beside it."""
    model = question.model
    time = question.level * model.hurst / ((1 - model.hurst) * model._drift())
    distance = min(
        (question.level + model._drift() * t) / (model.std * t**model.hurst) for t in (max(time // 1, 1), time // 1 + 1)
    )
    return Statement("lower bound (Norros)", math.erfc(distance / math.sqrt(2)) / 2)


class FbmFamily(Family[FractionalBrownian]):
    models = (FractionalBrownian,)
    bounds = {"Norros's bound": norros_bound}

    def plan(self, question: Question[FractionalBrownian], method: str) -> Plan:
        return fbm_plan(question.model, question.level, question.horizon, method)

    def asymptote(self, question: Question[FractionalBrownian]) -> Statement:
        raise NotApplicable("only the logarithm of this tail has a known first-order form")

    def tail_exponent(self, question: Question[FractionalBrownian]) -> float:
        return math.inf

    def scale(self, question: Question[FractionalBrownian]) -> float:
        return question.model.std

    def has_density(self, question: Question[FractionalBrownian]) -> bool:
        return True

    def facts(self, model: FractionalBrownian) -> dict[str, float]:
        decay = {"Hurst parameter": model.hurst, "-ln P(Q > x) grows as x to the power": 2 - 2 * model.hurst}
        return super().facts(model) | decay

    def trace(self, model: FractionalBrownian, extent: Extent, rng: np.random.Generator) -> dict[str, Array]:
        from scipy.fft import next_fast_len

        extent.check_unit_step()
        spectrum = noise_spectrum(model.hurst, next_fast_len(max(extent.rows, 2), real=True))
        noise = fractional_noise(spectrum, *rng.standard_normal((2, len(spectrum))))
        return {"work": model.mean + model.std * noise[: extent.rows]}


FAMILY = FbmFamily()
