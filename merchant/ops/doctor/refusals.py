"""Guessing, from the words of a refusal, which field the gateway wants us to send."""

import re

from merchant.gateway import extras
from merchant.gateway.lookalikes import plain
from merchant.ops.doctor.guessing import Draft

_ASKS = re.compile(r"requir|missing|must not be|cannot be|can't be|null|empty|blank|不能为空", re.I)
# Fields that the vendor's other endpoints take, without case or underscores, and what fills each.
_VARIABLES = {
    "chainid": "chain_id",
    "planid": "plan_id",
    "currencyid": "currency_id",
    "description": "plan_name",
    "amount": "amount",
    "outtradeno": "reference",
    "uuid": "user_id",
    "userid": "user_id",
}


def add_what_is_asked_for(draft: Draft, request: str, error: Exception) -> bool:
    """False if it names no field that we could fill and have not tried."""
    added, said = draft.profile.tables[f"extra.{request}"], str(error)
    for name in re.findall(r"[A-Za-z_]+", said) if _ASKS.search(said) else ():
        variable = _VARIABLES.get(plain(name))
        if variable in extras.VARIABLES[request] and name not in added:
            draft.suggest(f"extra.{request}.{name}", f"${variable}")
            return True
    return False
