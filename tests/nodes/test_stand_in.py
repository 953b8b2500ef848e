"""The TRON stand-in answers as java-tron was recorded to."""

import re

import pytest

from paycycle.clock import SystemClock
from sandbox.chains import tron_chain
from tests.nodes import recordings, tron_tour

# The stand-in's counterpart of each recorded node's settings.
SETTINGS = {
    "java-tron": {},
    "java-tron-cpu-limit": {"estimates_energy": True, "slow_code": tron_tour.ENDLESS},
    "java-tron-no-simulation": {"simulates": False, "caches_ids": True},
    "java-tron-no-peers": {"has_peers": False},
    "java-tron-lite": {"lite": True},
}
# All that java-tron says and the stand-in does not.
LEFT_OUT = re.compile(
    r"\.(create_time|latest_\w+|internal_transactions|abi|contract_state)\b"
    r"|\.parameter\.get|genesis\..*\.witness_address"
)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_stand_in_answers_as_java_tron_did(name):
    with tron_chain(SystemClock(), two_ports=True) as chain:
        vars(chain.node).update(SETTINGS[name])
        given = recordings.outline(tron_tour.walk(name, chain))
    recorded = recordings.outline(recordings.load(name))
    assert given == {k: v for k, v in recorded.items() if k in given or not LEFT_OUT.search(k)}


def test_every_recording_of_java_tron_is_held_against_the_stand_in():
    assert {path.stem for path in recordings.FOLDER.glob("java-tron*")} == set(SETTINGS)
