"""Splitting and roulette, which keep weight * importance within a window. Twin of kernels/walk/window.h."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.walk.tuning import LEAST_SURVIVAL, MAX_SPLITS, WINDOW_RATIO

MAX_PATHS = 65_536  # that a twin advances at once
_FRAME_WORDS = 6
PathsT = TypeVar("PathsT", bound="Paths")


def scratch_words(chains: int) -> int:
    """A path's ages, and the paths that wait."""
    return chains + MAX_SPLITS * (_FRAME_WORDS + chains)


@dataclass
class Paths:
    lane: Array
    stream: Array
    weight: Array
    slot: Array  # how far it has read its stream
    phase: Array
    splits: Array
    ages: Array

    def __len__(self) -> int:
        return len(self.lane)

    def __getitem__(self: PathsT, chosen: Array) -> PathsT:
        return type(self)(*(part[chosen] for part in vars(self).values()))

    def within_window(self: PathsT, alive: Array, worth: Array, centre: float, u: Array) -> PathsT:
        """Those that are alive and survive roulette, with a twin for each that is too heavy."""
        light = alive & (worth * WINDOW_RATIO < centre)
        survival = np.where(light, np.maximum(worth / centre, LEAST_SURVIVAL), 1)
        alive = alive & (u < survival)
        self.weight = self.weight / survival
        heavy = alive & (worth > WINDOW_RATIO * centre) & (self.splits < MAX_SPLITS)
        if not heavy.any():
            return self[alive]
        self.weight[heavy] /= 2
        self.splits = self.splits + heavy
        paths, born = self[np.concatenate([np.flatnonzero(heavy), np.flatnonzero(alive)])], int(heavy.sum())
        mixed = (paths.stream[:born] + paths.slot[:born]).astype(np.uint32) * np.uint32(0x9E3779B1)
        paths.stream[:born] = (mixed ^ (mixed >> np.uint32(15))) * np.uint32(0x85EBCA6B) | np.uint32(2)
        return paths

    def at_most_a_batch(self: PathsT, waiting: list[PathsT]) -> PathsT:
        if len(self) <= MAX_PATHS:
            return self
        waiting.append(self[np.arange(MAX_PATHS // 2, len(self))])
        return self[np.arange(MAX_PATHS // 2)]
