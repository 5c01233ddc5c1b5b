import pytest

from gpuq.backends.layout import GROUP, layout_of
from gpuq.estimators.plan import Kernel, WarpWords


class Sized(Kernel):
    def __init__(self, longest, on_warps):
        self.longest, self.on_warps = longest, on_warps

    def scratch_words(self):
        return self.longest

    def warp_words(self):
        return WarpWords(3000, self.longest) if self.on_warps else None


@pytest.mark.parametrize("on_warps", [False, True])
@pytest.mark.parametrize("longest", [10, 10**4, 10**6, 6 * 10**6])
@pytest.mark.parametrize("replications", [1, 1000, 10**7])
def test_a_layout_holds_the_longest_path_within_the_memory(on_warps, longest, replications):
    layout = layout_of([Sized(10, on_warps), Sized(longest, on_warps)], replications, 65_536, 9.6e9)
    assert max(layout.words, layout.room_words * bool(layout.rooms)) >= longest
    assert 8 * (layout.teams * layout.words + layout.rooms * layout.room_words) <= 9.6e9 * 1.001
    assert layout.team * layout.teams % GROUP == 0 and 0 < layout.team * layout.teams <= 65_536
    assert not on_warps or layout.teams >= min(replications, 2048)
