"""How a launch divides a GPU's lanes and memory among replications."""

from collections.abc import Sequence
from typing import NamedTuple

from gpuq.backends import lanes
from gpuq.estimators.plan import Kernel

WARP = 32
GROUP = 128  # threads in a CUDA block: __launch_bounds__ in kernels/device.cu
LANES_PER_MULTIPROCESSOR = 4 * GROUP
_ROOM_SHARE = 0.6  # of the memory, where the longest paths do not fit in an even share of it
_LEAST_PATH_WORDS = 4096  # of a warp, beside its state


class Layout(NamedTuple):
    team: int  # the lanes that share a replication
    teams: int
    words: int  # of each team
    rooms: int = 0
    room_words: int = 0


def team_size(kernel: Kernel) -> int:
    return WARP if kernel.warp_words() else 1


def layout_of(kernels: Sequence[Kernel], replications: int, most_lanes: int, memory_bytes: float) -> Layout:
    """For kernels of one team size."""
    team, memory = team_size(kernels[0]), int(memory_bytes) // 8
    per_group = GROUP // team
    groups = max(min(-(-replications // per_group), most_lanes // GROUP), 1)
    if team == 1:
        words = max(lanes.lane_words(kernel, 1) for kernel in kernels)
        return Layout(1, GROUP * max(min(groups, memory // (words * GROUP)), 1), words)
    state, longest = map(max, zip(*filter(None, (kernel.warp_words() for kernel in kernels)), strict=True))
    teams = groups * per_group
    if teams * lanes.with_lane(state + longest) <= memory:
        return Layout(team, teams, lanes.with_lane(state + longest))
    words = lanes.with_lane(max(int((1 - _ROOM_SHARE) * memory / teams), state + _LEAST_PATH_WORDS))
    room_words = min(longest, int(_ROOM_SHARE * memory))
    return Layout(team, teams, words, int(_ROOM_SHARE * memory) // room_words, room_words)
