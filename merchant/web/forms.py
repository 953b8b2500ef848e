"""Reading a form into the API's own input models, and telling a person what was wrong."""

import json
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from flask import Response, request

from merchant.api import errors, parsing
from merchant.gateway.errors import GatewayError
from merchant.rules.errors import InvalidValue, RuleError
from merchant.settings import Settings
from merchant.web.wording import sentence

# What a page answers by showing itself again, with the reason and what was typed.
REFUSALS = (RuleError, GatewayError)

Reader = Callable[[str], object]

# The fields whose label on the page is not simply their name.
_LABELS = {
    "activate_on": "access starts",
    "auto_renew": "renewal",
    "plan_id": "plan",
    "product_id": "product",
    "q": "search",
    "resume_at": "resume on",
    "return_url": "return URL",
    "since": "first day",
    "through": "last day",
}
_SHAPES = {
    "id": "must be up to 64 letters, digits, dots, dashes or underscores, and start with a letter "
    "or a digit",
    "email": "must be an address such as name@example.com",
}
# The API's refusals are worded for programmers. The first that matches is used.
_PLAIN = {
    r"Input should be a valid integer.*": "must be a whole number",
    r"Input should be greater than or equal to (.+)": r"must be at least \1",
    r"Input should be less than or equal to (.+)": r"must be at most \1",
    r"Input should be a valid dictionary": 'must be a JSON object, such as {"seats": 5}',
    r"Input should be '.*": "must be one of the choices",
    r"String should have at least 1 character": "is required",
    r"String should have at most (.+)": r"must be at most \1",
    r"List should have at most (\d+) .*": r"may have at most \1 entries",
    r"(Input|String|List) should .*|Unable to parse .*": "is not valid",
    r"must be an ISO 8601 time .*": "must be a date such as 2027-01-31",
    r"must be a decimal string .*": "must be a number such as 29.99",
}


class Problem(NamedTuple):
    status: int
    message: str
    field: str | None = None


def problem_of(error: Exception, *, for_customer: bool = False) -> Problem:
    answer = errors.answer_for(error)
    detail = json.loads(answer.body)["error"]
    message, param = detail["message"], detail["param"]
    if for_customer and answer.status >= 500:
        message = "The payment service is not answering. Please try again in a few minutes."
    elif isinstance(error, GatewayError):
        message = f"The gateway gave no link: {message}"
    elif isinstance(error, InvalidValue) and param:
        field = param.partition(".")[0]
        message = f"{_label(field)}: {_plain(field, message.removeprefix(f'{param}: '))}"
    return Problem(answer.status, sentence(message), param and param.partition(".")[0])


def _label(field: str) -> str:
    return _LABELS.get(field) or re.sub(r"\bid\b", "ID", field.replace("_", " "))


def _plain(field: str, reason: str) -> str:
    if field in _SHAPES and reason.startswith("String should match pattern"):
        return _SHAPES[field]
    for pattern, words in _PLAIN.items():
        if match := re.fullmatch(pattern, reason):
            return match.expand(words)
    # A reason may end by naming another field.
    return re.sub(r"(?<= )[a-z]+(_[a-z]+)+$", lambda name: _label(name[0]), reason)


def read(model: type[parsing.Model], fields: Mapping[str, Reader]) -> parsing.Model:
    return parsing.parse(model, filled(fields))


def filled(fields: Mapping[str, Reader]) -> dict[str, object]:
    """The fields that are not blank, each as its reader gives it."""
    typed = {name: request.form.get(name, "").strip() for name in fields}
    return {name: fields[name](text) for name, text in typed.items() if text}


def edited(fields: Mapping[str, Reader], blank: Mapping[str, object]) -> dict[str, object]:
    """A field that is left blank is emptied, or else refused: it never keeps a hidden value."""
    return {name: blank.get(name, "") for name in fields if name in request.form} | filled(fields)


def values_of(record: object, fields: Mapping[str, Reader]) -> dict[str, object]:
    """What a form shows before anything is typed. Its readers give the same values back."""

    def shown(value: object) -> object:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, dict):
            return json.dumps(value, ensure_ascii=False) if value else ""
        return value

    return {name: shown(getattr(record, name, None)) for name in fields}


def notice(texts: Mapping[str, str], *, archived: bool | None) -> str | None:
    """What the last form did, unless that has been undone since."""
    done = request.args.get("done", "")
    is_stale = done in ("archive", "restore") and archived is not (done == "archive")
    return None if is_stale else texts.get(done)


def paragraphs(text: str) -> str:
    """A browser sends each line break as CRLF."""
    return text.replace("\r\n", "\n")


def mapping(text: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def number(text: str) -> object:
    """Anything else stays text, which the model then refuses by name."""
    return int(text) if re.fullmatch(r"-?[0-9]{1,78}", text) else text


def yes(text: str) -> object:
    return {"yes": True, "no": False}.get(text, text)


def numbers(text: str) -> list[object]:
    return [number(each) for each in text.replace(",", " ").split()]


def lines(text: str) -> list[str]:
    return [each.strip() for each in text.splitlines() if each.strip()]


def set_cookie(
    response: Response, settings: Settings, name: str, value: str, path: str, seconds: int
) -> None:
    """For our pages under `path` only. Zero seconds deletes it."""
    response.set_cookie(
        name,
        value,
        max_age=seconds,
        path=request.script_root + path,
        secure=settings.merchant_public_url.lower().startswith("https:"),
        httponly=True,
        samesite="Lax",
    )
