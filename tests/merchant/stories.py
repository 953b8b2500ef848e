"""Steps that the lifecycle tests share."""

from tests.merchant.world import key_of

DRY = "insufficient balance"


def access(world, subscription):
    entitlements = world.entitlements(subscription)
    return entitlements["until"][:10] if entitlements["has_access"] else None


def past_due(world, **plan):
    subscription = world.active(world.plan(**plan))
    world.go_to("2027-02-15")
    world.collect({key_of(subscription): DRY})
    return subscription
