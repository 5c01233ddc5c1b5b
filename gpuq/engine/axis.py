"""The quantity being sized, as positions for the search: logarithmic, and turned so that larger is safer."""

import math
from dataclasses import replace

from gpuq.errors import InputError
from gpuq.families.base import Question, Unstable, load_of
from gpuq.families.measures import simulated
from gpuq.families.registry import check_measure, first_order_or_nan
from gpuq.scenario.scenario import value_at, with_values

LARGEST_WHOLE = 2.0**52
RANGE = (1e-9, 1e30)  # times the value in the scenario
_CHANCES = (1e-20, 0.999)


class Axis:
    def __init__(self, base: Question, key: str) -> None:
        """The key "level" stands for the chance of a quantile or a shortfall."""
        self.base, self.key = base, key
        self.sign, self.current, self.whole = 1, base.level if key == "level" else max(base.level, 1.0), False
        if key == "level":
            check_measure(base.model, simulated(base.measure), base.horizon)
            return
        current = value_at(base.model, key)
        if isinstance(current, bool) or not isinstance(current, int | float):
            raise InputError(f"{key} is not a number in this scenario; name a key that is", "vary")
        self.current = float(current) if 0 < current < math.inf else self.current
        between, following = (self.question(self.current + step, check=False) for step in (0.25, 1))
        self.whole = isinstance(current, int) or (between is None and following is not None)

    # Whole values are shifted by 1, so that 0 has a position too.
    def value(self, position: float) -> float:
        value = math.exp(self.sign * position) - self.whole
        return float(round(value)) if self.whole else float(f"{value:.9g}")

    def position(self, value: float) -> float:
        return self.sign * math.log(value + self.whole)

    def neighbour(self, position: float, direction: int) -> float:
        if not self.whole or math.isinf(position):
            return position
        return self.position(max(self.value(position) + direction * self.sign, 0))

    @property
    def limits(self) -> tuple[float, float]:
        least, most = (self.current * factor for factor in RANGE) if self.key != "level" else _CHANCES
        low, high = sorted(
            map(self.position, (0, min(most, LARGEST_WHOLE)) if self.whole else (least, min(most, 1e90)))
        )
        return low, high

    def question(self, value: float, *, check: bool = True) -> Question | None:
        """None where the model refuses the value or, with `check`, has no steady state."""
        if self.key == "level":
            return replace(self.base, level=value)
        try:
            model = with_values(self.base.model, {self.key: value})
        except InputError:
            return None
        try:
            if check:
                check_measure(model, simulated(self.base.measure), self.base.horizon)
        except Unstable:
            return None
        return replace(self.base, model=model)

    def orient_by_load(self) -> bool:
        """Sets the direction, if the key moves the load."""
        here = self.current
        for pair in [(here, here + 1)] if self.whole else [(here, 1.05 * here), (0.95 * here, here)]:
            less, more = (self.question(value, check=False) for value in pair)
            if less and more:
                change = load_of(more.model) / max(load_of(less.model), 1e-300) - 1
                if abs(change) > 1e-8:
                    self.sign = 1 if change < 0 else -1
                    return True
        return False

    def guess(self, target: float) -> tuple[float, float]:
        """Where the asymptotic formula meets the target, and its slope there; else the scenario's own value."""

        def height(position: float) -> float:
            question = self.question(self.value(position))
            return math.log(max(first_order_or_nan(question), 1e-300) / target) if question else math.inf

        own, step, (least, most) = self.position(self.current), 0.5, self.limits
        if self.base.measure.is_chance:
            return own, 2.0
        low = high = own
        while height(low) <= 0 and low > least:
            low, step = max(low - step, least), 2 * step
        while height(high) > 0 and high < most:
            high, step = min(high + step, most), 2 * step
        if not height(low) > 0 >= height(high):
            return own, 2.0
        for _ in range(16):
            middle = (low + high) / 2
            low, high = (middle, high) if height(middle) > 0 else (low, middle)
        slope = (height(high) - height(high + 0.02)) / 0.02
        return high, slope if 0.01 < slope < 1000 else 2.0
