"""Amounts, times and states as people read them. Templates use these as filters."""

import json
import re
import unicodedata
from collections.abc import Callable

from markupsafe import Markup, escape

from merchant import views
from merchant.rules.calendar import iso, utc
from merchant.rules.records import Customer, Plan
from merchant.settings import Settings
from merchant.wording import amount as amount
from merchant.wording import chain_name as chain_name
from merchant.wording import day as day
from merchant.wording import money as money
from merchant.wording import network as network
from merchant.wording import plain_date
from merchant.wording import price as price
from merchant.wording import rhythm as rhythm
from merchant.wording import shown_hash as shown_hash
from paycycle.wording import counted as counted
from paycycle.wording import span as span


def rounded(units: int, decimals: int, places: int = 2) -> str:
    """For totals. What would round to nothing keeps its first two digits."""
    step = 10 ** max(min(decimals - places, len(str(units)) - 2), 0)
    if units * 10**places >= 10**decimals:
        step = 10 ** max(decimals - places, 0)
    return amount((units + step // 2) // step * step, decimals)


def ago(seconds: float) -> str:
    return "just now" if seconds < 2 else f"{span(seconds)} ago"


def date(time: int) -> Markup:
    return _time(time, plain_date(time))


def moment(time: int) -> Markup:
    return _time(time, f"{day(time)} {utc(time):%Y, %H:%M} UTC")


def label(name: str) -> str:
    return name.replace("_", " ").capitalize()


def sentence(text: str) -> str:
    if not text:
        return text
    # An address or a setting's name at the start keeps its case.
    start = text[0].upper() if re.match(r"[a-z]+[ :,]+(?!/)", text) else text[0]
    return start + text[1:] + ("" if text.endswith((".", "?", "!")) else ".")


def with_code(text: str) -> Markup:
    """Text in which `backticks` mark commands."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def short(text: str) -> str:
    return text if len(text) <= 18 else f"{text[:6]}…{text[-4:]}"


def who(customer: Customer) -> str:
    if customer.erased_at:
        return f"Erased customer {customer.id[-4:]}"
    payer = views.customer(customer).payer_info if customer.payer_key else None
    known = customer.name, customer.email, customer.external_id, payer and payer["agent_id"]
    return next((each for each in known if each and _is_visible(each)), customer.id)


def isolated(text: str) -> str:
    """Keep a right-to-left name from reordering the amount or the date that follows it."""
    turns = any(unicodedata.bidirectional(each).startswith(("R", "AL")) for each in text)
    return f"\N{FIRST STRONG ISOLATE}{text}\N{POP DIRECTIONAL ISOLATE}" if turns else text


def as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def indented(body: str) -> str:
    """JSON laid out for reading. Any other text stays as it is."""
    try:
        # Encoding replaces a lone surrogate, which JSON can spell and a page cannot hold.
        text = json.dumps(json.loads(body), indent=2, ensure_ascii=False)
        return text.encode(errors="replace").decode()
    except (ValueError, RecursionError):
        return body


def explorer_url(settings: Settings, plan: Plan, stored_hash: str) -> str | None:
    template = settings.merchant_explorers.get(str(int(plan.chain_id)))
    # Imported history may carry any text in place of a hash.
    if template and re.fullmatch(r"[0-9a-f]{64}", stored_hash):
        return template.replace("{hash}", shown_hash(stored_hash, plan))
    return None


def _is_visible(text: str) -> bool:
    return any(unicodedata.category(each)[0] in "LNPS" for each in text)


def _time(time: int, text: str) -> Markup:
    return Markup('<time datetime="{0}" title="{0}">{1}</time>').format(iso(time), text)


_ALL: tuple[Callable[..., object], ...] = (
    *(amount, rounded, money, rhythm, price, counted, span, ago, day, date, moment),
    *(label, sentence, with_code, short, who, isolated, as_text, indented, shown_hash),
)
FILTERS = {each.__name__: each for each in _ALL} | {"number": "{:,}".format}
