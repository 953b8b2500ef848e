"""What we send under a profile: extra fields, lists and batches by plan, and names for users."""

import json
from pathlib import Path

import pytest

from merchant.gateway import wire
from merchant.gateway.profile import Profile
from merchant.rules.alerts import AlertKind
from merchant.storage import gateway_users
from paycycle.config import ConfigError
from tests.merchant.dialects.quirks import named
from tests.merchant.dialects.speaker import INIT, Speaker, profile_for
from tests.merchant.world import key_of, on_both_databases


def use(world, text, **env):
    Path("p.toml").write_text(text)
    world.restart(PAY_PROFILE="p.toml", **env)


def test_variables_keep_their_type_and_a_name_stays_text(world):
    use(
        world,
        """[extra.subscribe]
        plan = "$plan_id"
        chain = "$chain_id"
        token = "$currency_id"
        title = "${plan_name}: $amount for $$5 or $5"
        order = {id = "$reference", by = ["$user_id"], paid = false, rate = 1.5}""",
    )
    made = world.link(world.plan(name='"$amount" & co', gateway_plan_id="007"))
    (sent,) = (request.values for request in world.gateway.calls("payment/create"))
    assert (sent["plan"], sent["chain"], sent["token"]) == ("007", 139, 1)
    assert sent["title"] == '"$amount" & co: 29990000 for $5 or $5'
    reference, user = made["authorization"]["id"], made["customer_id"]
    assert sent["order"] == {"id": reference, "by": [user], "paid": False, "rate": 1.5}


def test_list_is_read_once_for_each_chain_and_one_refusal_stops_no_other(world):
    use(world, '[extra.chargeable]\nchainId = "$chain_id"\nall = true')
    plans = [
        world.plan(chain_id=id, gateway_plan_id=n) for n, id in enumerate([139, "139", 136, 5])
    ]
    subscriptions = [world.approved(plan) for plan in plans[:3]]
    world.gateway.intercept = lambda request, _: (
        request.values.get("chainId") == "5" and (200, {"code": 400, "msg": "no such chain"})
    )
    world.run("bill")
    asked = [request.values for request in world.gateway.calls("chargeable")]
    assert [(each["chainId"], each["all"]) for each in asked] == [
        (id, "true") for id in ("139", "136", "5")
    ]
    assert sorted(world.signer.sent) == list(map(key_of, subscriptions))
    assert "no such chain" in world.alerts()[AlertKind.ROWS_UNREADABLE].message


def test_batch_that_names_a_plan_holds_only_its_charges(world):
    use(world, '[extra.signer]\nplanId = "$plan_id"\nno = "$reference"', SIGNER_KIND="vendor")
    seven, eight = world.plan(), world.plan(gateway_plan_id=8)
    ids = [key_of(world.approved(plan)) for plan in (seven, eight, seven)]
    world.run("bill")
    sent = [request.values for request in world.signer.calls("signSubscription")]
    assert {each["planId"]: sorted(each["subscriptionIds"]) for each in sent} == {
        7: [ids[0], ids[2]],
        8: [ids[1]],
    }
    assert len({each["no"] for each in sent}) == 2


def test_plan_whose_currency_has_no_id_is_left_out_of_billing_with_an_alert(world):
    use(world, '[extra.signer]\ncurrencyId = "$currency_id"', SIGNER_KIND="vendor")
    world.approved(world.plan(currency="DAI"))
    billable = key_of(world.approved())
    world.run("bill")
    assert world.signer.sent == [billable]
    assert "lists none for DAI" in world.alerts()[AlertKind.NOT_BILLED].message


def test_optional_field_is_dropped_after_a_refusal_and_stays_dropped(world):
    Speaker(world, named("our user as"), INIT)
    world.link(), world.link()
    sent = ["userId" in request.values for request in world.gateway.calls("payment/create")]
    assert (sent, world.alerts()) == ([True, False, False], {})


def test_optional_field_on_which_the_gateway_crashes_is_dropped_too(world):
    speaker = Speaker(world, named("our user as"), INIT)
    crash = 500, {"status": 500, "error": "Internal Server Error"}
    world.gateway.intercept = lambda request, answer: (
        crash if "userId" in request.values else speaker._answer(request, answer)
    )
    world.link()
    assert (len(world.gateway.rows), world.alerts()) == (1, {})


@pytest.mark.parametrize("status", [200, 400, 500])
def test_link_that_cannot_be_made_is_alerted_until_one_is(world, status):
    plan, customer = world.plan(), world.post("/customers")
    world.gateway.intercept = lambda *_: (status, {"code": 400, "msg": "lang is required"})
    body = {"plan_id": plan["id"], "customer_id": customer["id"]}
    assert world.request("POST", "/subscriptions", body).status_code == 502
    assert "lang is required" in world.alerts()[AlertKind.LINK_FAILED].message
    world.gateway.intercept = None
    world.link(plan)
    assert world.alerts() == {}


def test_link_that_has_already_expired_is_alerted(world, monkeypatch):
    stale = {"paymentUrl": "/pay", "expireTime": world.clock.time - 3600}
    monkeypatch.setattr(world.gateway, "_link", lambda path: stale)
    world.link()
    assert "format.time_zone" in world.alerts()[AlertKind.LINK_FAILED].message


@on_both_databases
@pytest.mark.parametrize("more", [(), ("an integer for",)])
def test_gateway_that_repeats_its_ids_gives_each_link_its_own_and_the_customer_is_still_known(
    world, more
):
    quirks = named("one subscription", *more)
    Speaker(world, quirks, profile_for(quirks))
    plan = world.plan()
    first = world.link(plan)
    world.act(first, "payment_link")
    world.link(plan, customer_id=first["customer_id"])
    other = world.link(plan)
    users = [str(row["userId"]) for row in world.gateway.rows.values()]
    with world.context.database.read() as tx:
        customers = gateway_users.customers_of(tx, [*users, "1042", "cus_unknown-2"])
    owners = [first["customer_id"]] * 3 + [other["customer_id"]]
    assert customers == dict(zip(users, owners, strict=True))


def test_text_ids_need_the_profile_and_then_work_in_an_import(world, cli):
    body = {"gateway_plan_id": "plan-7"}
    with pytest.raises(AssertionError, match=r"gateway_plan_id.*format\.ids"):
        world.plan(**body)
    speaker = Speaker(world, named("text IDs"), profile_for(named("text IDs")))
    world.plan(**body)
    for user in "ab":
        world.gateway.approve(id := world.gateway.add_row(speaker.plan_id, 139, user))
        world.gateway.charge(id)
    Path("stopped.txt").write_text("SUB-1002\n")
    cli("import", "--cancelled", "stopped.txt")
    assert [each["status"] for each in world.history("subscriptions")] == ["active", "cancelled"]


def test_every_mistake_in_a_profile_is_named_at_once():
    Path("p.toml").write_text(
        """[row]
        status = "a ||"
        wallet = "lower(fromAddress)"
        user_hash = ""
        [fields.billing]
        amout = "x"
        status = ""
        [format]
        amounts = "cents"
        [extra.subscribe]
        a = "$plan"
        b = 2027-01-01
        [extra.chargeable]
        c = "$user_id"
        [extra.cancel]
        d = 1
        [extra.signer]
        userHashs = []"""
    )
    with pytest.raises(ConfigError) as error:
        Profile.load(Path("p.toml"))
    expected = [
        "row.status is neither a field's name nor a JMESPath expression",
        "row.wallet calls lower()",
        "row.user_hash cannot be empty",
        "did you mean fields.billing.amount?",
        "fields.billing.status cannot be empty",
        'format.amounts must be "units" or "tokens"',
        "did you mean $plan_id?",
        "extra.subscribe.b has a value that JSON cannot hold",
        "extra.chargeable.c uses $user_id, but this request has only",
        "extra.cancel is not a profile table",
        "would replace the charges",
    ]
    assert [each for each in expected if each not in str(error.value)] == []


@pytest.mark.parametrize("name", ["tx.hash", "tx-hash", "tx hash", "交易", "1st"])
def test_released_name_with_odd_characters_still_means_that_very_field(name):
    Path("p.toml").write_text(f"[row]\nwallet = {json.dumps(name)}")
    profile = Profile.load(Path("p.toml"))
    fields = wire.Fields(profile, {name: "0x1", "tx": {"hash": "0x2"}}, "row")
    assert fields.required("row.wallet", wire.text) == "0x1"


def test_nested_field_may_be_null_but_not_absent():
    profile = Profile.load()
    profile.set("row.tx_hash", "last.hash || hash")
    for values in ({"last": None}, {"last": {"hash": None}}, {"hash": ""}):
        assert wire.Fields(profile, values, "row").nullable("row.tx_hash", wire.hash32) is None
    with pytest.raises(Exception, match=r"last.hash \|\| hash is missing; received last.txId"):
        wire.Fields(profile, {"last": {"txId": 1}}, "row").nullable("row.tx_hash", wire.hash32)


def test_printed_profile_loads_as_it_was():
    profile = Profile.load(Path(INIT))
    profile.tables["extra.signer"]["a.b c"] = {"list": [1, 'é"', {"x": True}]}
    Path("p.toml").write_text(profile.as_toml(), "utf-8")
    assert Profile.load(Path("p.toml")) == profile
