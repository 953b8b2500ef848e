"""What customers do with their wallets on the hosted pages."""

from collections.abc import Sequence

from sandbox.chains import Wallet
from sandbox.errors import SandboxError
from sandbox.gateway.core import Gateway
from sandbox.gateway.records import Network, Subscription

OPENING_BALANCE = 1000  # whole tokens


def open_wallet(network: Network, name: str) -> Wallet:
    """The test wallet of that name, funded when it is first used."""
    if name not in network.wallets:
        network.billing.set_balance(Wallet(name), OPENING_BALANCE * 10**network.billing.decimals)
        network.wallets[name] = Wallet(name)
    return network.wallets[name]


def sign(gateway: Gateway, subscription: Subscription, wallet: Wallet) -> None:
    with gateway.lock:
        if subscription.status not in ("link_created", "signed"):
            raise SandboxError("the subscription has been approved already")
        if subscription.wallet is None:
            subscription.status, subscription.wallet = "signed", wallet
            gateway.notify(subscription, "SubscriptionRegister")
        elif subscription.wallet != wallet:
            raise SandboxError(f"this link was signed with the wallet {subscription.wallet.name}")


def approve(gateway: Gateway, subscription: Subscription, wallet: Wallet) -> None:
    sign(gateway, subscription, wallet)
    billing = subscription.plan.network.billing
    billing.approve(wallet)
    billing.subscribe(wallet, *subscription.pair, subscription.plan.id)


def approve_many(gateway: Gateway, subscriptions: Sequence[Subscription], funds: int) -> None:
    """Approve each with a new wallet that holds `funds`, in a few transactions. For load tests."""
    for plan_id in sorted({each.plan.id for each in subscriptions}):
        group = [each for each in subscriptions if each.plan.id == plan_id]
        wallets = [Wallet(f"payer-{each.id}") for each in group]
        for subscription, wallet in zip(group, wallets, strict=True):
            sign(gateway, subscription, wallet)
        billing = gateway.plans[plan_id].network.billing
        billing.enrol([each.pair for each in group], wallets, plan_id, funds)


def revoke(gateway: Gateway, subscription: Subscription) -> None:
    """End the subscription, and the allowance unless another one of the wallet's needs it."""
    wallet, network = subscription.wallet, subscription.plan.network
    if not wallet:
        raise SandboxError("the subscription was never approved")
    network.billing.revoke(wallet, *subscription.pair)
    with gateway.lock:
        needed = any(
            other is not subscription
            and other.wallet == wallet
            and other.plan.network is network
            and other.status in ("signed", "approved")
            for other in gateway.subscriptions.values()
        )
    if not needed:
        network.billing.approve(wallet, 0)
