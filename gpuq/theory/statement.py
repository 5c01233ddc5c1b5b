"""What a formula returns."""

from typing import NamedTuple


class NotApplicable(Exception):
    """Why a formula does not hold for this question."""


class Statement(NamedTuple):
    name: str
    value: float


def require(condition: object, reason: str) -> None:
    if not condition:
        raise NotApplicable(reason)
