"""The customer's state machine: widely on the rules alone, and briefly through the service."""

import os
import shutil
from collections import Counter
from itertools import count

import pytest
from hypothesis import Phase, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.merchant.customers.api_shop import ApiShop
from tests.merchant.customers.machine import Customer
from tests.merchant.customers.rules_shop import RulesShop

SCALE = int(os.environ.get("CUSTOMER_SCALE", 1))


def search(new_shop, customers, steps, phases=tuple(Phase)):
    reached = Counter()
    options = settings(max_examples=customers * SCALE, stateful_step_count=steps, phases=phases)
    run_state_machine_as_test(lambda: Customer(new_shop(), reached), settings=options)
    print(dict(reached))
    return set(+reached)


def test_rules_give_a_customer_what_was_paid_for_whatever_happens():
    reached = search(RulesShop, customers=40, steps=40)
    assert reached >= {"trialing", "past_due", "paused", "expired"}
    assert reached >= {"credits", "gifts", "orders", "years"}


@pytest.mark.slow
def test_service_gives_a_customer_what_was_paid_for_whatever_happens(sqlite_template, tmp_path):
    paths = (shutil.copy(sqlite_template, tmp_path / f"{number}.db") for number in count())
    # Shrinking would replay months of billing many times over.
    reached = search(lambda: ApiShop(next(paths)), customers=3, steps=20, phases=[Phase.generate])
    assert reached >= {"payments", "orders"}
