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
        label = param.partition(".")[0].replace("_", " ")
        message = re.sub(r"\bid\b", "ID", label) + message.removeprefix(param)
    return Problem(answer.status, sentence(message), param and param.partition(".")[0])


def read(model: type[parsing.Model], fields: Mapping[str, Reader]) -> parsing.Model:
    return parsing.parse(model, filled(fields))


def filled(fields: Mapping[str, Reader]) -> dict[str, object]:
    """The fields that are not blank, each as its reader gives it."""
    typed = {name: request.form.get(name, "").strip() for name in fields}
    return {name: fields[name](text) for name, text in typed.items() if text}


def number(text: str) -> object:
    """Anything else stays text, which the model then refuses by name."""
    return int(text) if re.fullmatch(r"-?[0-9]{1,78}", text) else text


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
