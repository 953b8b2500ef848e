"""Steps that the lifecycle tests share."""

from tests.merchant.world import key_of

DRY = "insufficient balance"


def access(world, subscription):
    entitlements = world.entitlements(subscription)
    return entitlements["until"][:10] if entitlements["has_access"] else None


def past_due(world, reason=DRY, **plan):
    subscription = world.active(world.plan(**plan))
    world.go_to("2027-02-15")
    world.collect({key_of(subscription): reason})
    return subscription


def approve_newest_link(world):
    key = max(world.gateway.rows)
    world.deliver(world.gateway.approve(key))
    return key
