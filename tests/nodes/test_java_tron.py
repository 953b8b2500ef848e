"""java-tron still answers as it did when its replies were recorded."""

import os
from contextlib import ExitStack
from pathlib import Path

import pytest

from scripts.real_nodes import environment
from scripts.real_nodes.java_tron import node_version, run_java_tron
from tests.nodes import real, recordings, tron_tour

pytestmark = pytest.mark.on_tron

# What each tour needs in the node's configuration. The first runs on the shared node.
SETTINGS = {
    "java-tron": (),
    "java-tron-cpu-limit": ("vm.estimateEnergy = true",),
    "java-tron-no-simulation": ("vm.supportConstant = false", "node.rpc.trxCacheEnable = true"),
    "java-tron-no-peers": ("node.rpc.minEffectiveConnection = 1",),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_java_tron_answers_as_recorded(name, tmp_path):
    with ExitStack() as stack:
        urls = ()
        if settings := SETTINGS[name]:
            jar, java = Path(os.environ[environment.JAR]), os.environ[environment.JAVA]
            node = run_java_tron(jar, java, tmp_path / "node", *settings, cpu_limit="cpu" in name)
            own = stack.enter_context(node)
            urls = own.url, own.solidity_url
        chain = real.JavaTronChain(*urls)
        replies = tron_tour.walk(name, chain)
        recordings.save_if_asked(name, f"java-tron {node_version(chain)}", replies)
    assert recordings.outline(replies) == recordings.outline(recordings.load(name))
