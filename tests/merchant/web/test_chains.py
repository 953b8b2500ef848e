"""Chains and tokens as the gateway lists them: on the pages, in the plan form and in alerts."""

import pytest

from merchant.rules.alerts import AlertKind
from tests.merchant import stubs
from tests.merchant.web.visitor import portal_url
from tests.merchant.world import on_both_databases

TOKENS = {
    "139": [{"symbol": "USDT", "address": stubs.TOKEN, "decimals": 6}],
    "56": [
        {"symbol": "USDT", "address": stubs.TOKEN, "decimals": 18},
        {"symbol": "USDC", "address": stubs.TOKEN, "decimals": 18},
    ],
    "136": [{"symbol": "USDT", "address": "TD5gsCwxykWsLN9aPrq2TAfNjByuZKYp4E", "decimals": 6}],
}
NAMES = {139: "Ethereum", 56: "BNB <Chain>", 136: "TRON"}
FORM = {"name": "Team", "gateway_plan_id": "7", "amount": "10"}


@pytest.fixture(autouse=True)
def _three_chains(world):
    def listed(request, _):
        if request.path.endswith("/chain"):
            data = [{"chainId": id, "chainName": name} for id, name in NAMES.items()]
        else:
            data = TOKENS.get(request.values.get("chainId"))
        return "/conf/" in request.path and (200, {"code": 200, "data": data})

    world.gateway.intercept = listed


@on_both_databases
def test_pages_name_the_chain_even_while_the_gateway_is_down(world, operator, customer):
    subscription = world.active()
    assert "Chain 139 at the gateway" in operator.open("/admin/plans").text
    world.run("chains")
    world.gateway.intercept = lambda *_: stubs.DROP
    assert world.run("chains") == {}
    world.signer.chains = [{"chainId": 139, "family": "evm", "nativeDecimals": 18}]
    world.run("signer")
    world.gateway.requests.clear()
    pages = [
        *map(operator.open, ("/admin/", "/admin/plans", f"/admin/plans/{subscription['plan_id']}")),
        operator.open("/admin/new-plan"),
        operator.subscription(subscription),
        customer.open(portal_url(world, subscription)),
    ]
    assert [("Ethereum" in page.text, "EVM 139" in page.text) for page in pages] == [
        (True, False)
    ] * len(pages)
    assert world.gateway.requests == []


@pytest.mark.parametrize(
    ("chain", "currency", "filled"),
    [("139", "USDT", ("evm", 6)), ("56", "USDC", ("evm", 18)), ("136", "USDT", ("tvm", 6))],
)
def test_plan_form_fills_in_family_and_decimals(world, operator, chain, currency, filled):
    form = operator.open("/admin/new-plan")
    assert "Ethereum BNB <Chain> TRON" in form.text
    form.press("Create plan", **FORM, chain_id=chain, currency=currency)
    (plan,) = world.get("/plans")["data"]
    assert ((plan["chain_family"], plan["decimals"]), world.alerts()) == (filled, {})


def test_plan_form_refuses_a_currency_of_another_chain(world, operator):
    page = operator.open("/admin/new-plan").press("Create plan", **FORM, currency="USDC")
    assert (page.status, "Currency: Ethereum has only USDT." in page.text) == (400, True)


def test_plan_form_asks_for_everything_if_the_gateway_has_never_answered(world, operator):
    world.gateway.intercept = lambda *_: stubs.DROP
    form = operator.open("/admin/new-plan")
    assert "The gateway's number" in form.text
    form.press("Create plan", **FORM, chain_id="139", decimals="6")
    assert world.get("/plans")["data"][0]["chain_family"] == "evm"


@pytest.mark.parametrize("learnt_first", [True, False])
@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"chain_id": 1}, "has no chain 1"),
        ({"currency": "USDC"}, "has USDT, but no USDC"),
        ({"chain_id": 56}, "18 decimals there, not 6"),
        ({"chain_id": 136}, "not of family evm"),
    ],
)
def test_api_accepts_a_plan_that_contradicts_the_gateway_and_alerts_until_it_is_archived(
    world, fields, problem, learnt_first
):
    if learnt_first:
        world.run("chains")
    plan = world.plan(**fields)
    if not learnt_first:
        world.run("chains")
    assert problem in world.alerts()[AlertKind.PLAN_MISMATCH].message
    world.call("DELETE", f"/plans/{plan['id']}")
    assert world.alerts() == {}
