import shlex
from pathlib import Path

import pytest

import gpuq
from tests.cli.test_commands import blocks

PAGE, TRUE_CAPITAL = "docs/capital.md", 652  # from a run of the page's book.toml, to 0.3%


def test_the_tutorial_on_capital_runs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks(PAGE, "toml"):
        Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
    for line in "".join(blocks(PAGE, "sh")).splitlines():
        status, _, errors = cli(*shlex.split(line)[1:])
        assert status == 0, (line, errors)
    found, (_, capital, *_, low, high) = gpuq.load("capital.h5"), blocks(PAGE, "text")[0].splitlines()[1].split()
    # Twice the rtol of the model, and of its variants: each is missed less than once in 10,000 times.
    assert found.estimate[0] == pytest.approx(float(capital), rel=0.1)
    assert [found.data_low[0], found.data_high[0]] == pytest.approx([float(low), float(high)], rel=0.3)
    assert found.data_low[0] < TRUE_CAPITAL < found.data_high[0]
