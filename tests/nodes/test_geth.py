"""geth still answers as it did when its replies were recorded."""

from pathlib import Path

import pytest

from scripts.real_nodes.geth import geth_version
from tests.nodes import geth_tour, real, recordings

pytestmark = pytest.mark.on_evm


@pytest.mark.parametrize("name", geth_tour.TOURS)
def test_geth_answers_as_recorded(name, tmp_path):
    walk, flags = geth_tour.TOURS[name]
    with real.geth_chain(tmp_path / "geth", *flags) as chain:
        replies = walk(geth_tour.Tour(chain))
    recordings.save_if_asked(name, f"geth {geth_version(Path(real.GETH))}", replies)
    assert recordings.outline(replies) == recordings.outline(recordings.load(name))
