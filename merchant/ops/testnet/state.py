"""What a walk has learnt. It is saved at every step, so that a run can be taken up again."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, Self

from merchant.gateway import wire
from merchant.gateway.client import GatewayClient
from merchant.gateway.errors import GatewayError
from merchant.rules import money
from merchant.rules.chains import Chain
from merchant.rules.errors import InvalidValue
from merchant.rules.facts import gateway_key
from merchant.rules.ids import new_id
from merchant.rules.records import Family, GatewayId, Plan

_FILES = ("state.json", "callbacks.jsonl", "exchanges.jsonl", "profile.toml")


class StepFailed(Exception):
    pass


@dataclass
class State:
    plan_id: GatewayId
    chain_id: int
    family: Family
    currency: str = "USDT"
    decimals: int = 6
    amount: str | None = None
    user_id: str = field(default_factory=lambda: new_id("cus"))
    reference: str = field(default_factory=lambda: new_id("auth"))
    subscription_id: GatewayId | None = None
    left_out: list[str] = field(default_factory=list)  # optional fields that the gateway refused
    request_id: str | None = None  # set from just before a charge is sent
    signer_code: str | None = None  # in the answer to that request
    due_at: int | None = None  # the next pay time when it was sent
    declined: bool = False  # the last charge failed, so `bill` may be taken again
    failed_hashes: list[str] = field(default_factory=list)
    failures: int = 0  # the failure callbacks that have been judged
    done: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.folder = Path()

    @property
    def is_finished(self) -> bool:
        return "unsubscribe" in self.done

    @property
    def plan(self) -> Plan:
        """Its price is 0 unless we were told."""
        return Plan(
            id="testnet",
            name="Testnet walk",
            gateway_plan_id=self.plan_id,
            chain_id=self.chain_id,
            chain_family=self.family,
            amount=money.to_units(self.amount or "0", self.decimals, "--amount"),
            currency=self.currency,
            decimals=self.decimals,
            created_at=0,
        )

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        path = folder / "state.json"
        try:
            state = cls(**json.loads(path.read_text()))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            raise StepFailed(f"{path} is damaged; start again with another --dir") from None
        state.folder = folder
        return state

    def save(self) -> None:
        draft = self.folder / "state.draft"
        draft.write_text(json.dumps(asdict(self), indent=2))
        draft.replace(self.folder / "state.json")

    def put_away(self) -> Path:
        place = next(path for n in count(1) if not (path := self.folder / f"walk-{n}").exists())
        place.mkdir()
        for name in _FILES:
            if (self.folder / name).exists():
                (self.folder / name).rename(place / name)
        return place

    def require_same_plan(self, given: Mapping[str, Any]) -> None:
        for name in ("plan_id", "chain_id", "family"):
            value = given[name]
            if value is not None and gateway_key(value) != gateway_key(getattr(self, name)):
                way = "add --new" if self.is_finished else "choose another --dir"
                raise StepFailed(f"{self.folder} holds the walk of another plan; {way}")


def begin(
    gateway: GatewayClient, folder: Path, given: Mapping[str, Any], last: State | None = None
) -> State:
    """A new walk, on the last one's plan unless another is given."""
    same_plan = last and given["plan_id"] is None and given["chain_id"] is None
    plan = {name: getattr(last, name) if same_plan else None for name in given}
    plan |= {name: value for name, value in given.items() if value is not None}
    if plan["plan_id"] is None or plan["chain_id"] is None:
        raise StepFailed(f"a new walk needs --plan-id and --chain-id{_offered_chains(gateway)}")
    currency = plan["currency"] or "USDT"
    try:
        chain = Chain(plan["chain_id"], "", tuple(gateway.currencies(plan["chain_id"])))
    except GatewayError:
        if plan["amount"] or not plan["family"]:
            raise
        chain = Chain(plan["chain_id"], "")
    token, family = chain.currency(currency), plan["family"] or chain.family
    if family is None or (plan["amount"] and token is None):
        lacks = "no family can be told; give --family" if token else f"there is no {currency}"
        raise StepFailed(f"on chain {chain.id}, {lacks}{_offered_chains(gateway)}")
    written = str(plan["plan_id"]).strip()
    try:
        plan_id = wire.id_reader(gateway.profile)(int(written) if written.isdecimal() else written)
    except ValueError as expected:
        raise StepFailed(f"--plan-id must be {expected}") from None
    state = State(
        plan_id, chain.id, family, currency, token.decimals if token else 6, plan["amount"]
    )
    try:
        _ = state.plan
    except InvalidValue as error:
        raise StepFailed(str(error)) from None
    state.folder = folder
    return state


def _offered_chains(gateway: GatewayClient) -> str:
    try:
        listed = ", ".join(f"{id} ({name})" for id, name in gateway.chains().items())
    except GatewayError as error:
        return f". The gateway did not list its chains: {error}"
    return f". The gateway's chains are {listed or 'none'}"
