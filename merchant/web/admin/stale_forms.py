"""Forms that are sent twice, or from a page that has gone out of date."""

import hashlib
import json
from collections.abc import Mapping

from flask import request

from merchant.rules.calendar import HOUR
from merchant.rules.errors import NotAllowed
from merchant.storage import throttle
from merchant.storage.transaction import Transaction
from merchant.web import forms


def refuse_repeat(tx: Transaction, advice: str = "") -> None:
    """Keep a reload or a double click from making a second customer, key or secret.

    The form must be drawn with `once`. A form that is refused for another reason rolls this back.
    A double click discards the first answer, so a form that shows a secret once gives `advice`.
    """
    if "form_id" not in request.form:
        return
    sent = _digest(json.dumps([request.path, request.form.to_dict()]))
    try:
        throttle.use_a_try(tx, f"form {sent}", 1, HOUR)
    except throttle.Throttled:
        message = "this form was sent twice; it took effect the first time, and was not repeated"
        raise NotAllowed("already_sent", f"{message}. {advice}".strip()) from None


def remembered(values: Mapping[str, object]) -> dict[str, object]:
    """The values of a form that edits a record, with a note of them for `changed`."""
    return {**values, "as_shown": " ".join(_note(*pair) for pair in values.items())}


def changed(fields: Mapping[str, forms.Reader], blank: Mapping[str, object]) -> dict[str, object]:
    """Only what the person edited, so that saving undoes nothing that others have changed since."""
    shown = request.form.get("as_shown", "").split()
    edited = forms.edited(fields, blank)
    return {name: edited[name] for name in edited if _note(name, request.form[name]) not in shown}


def _note(name: str, value: object) -> str:
    text = "" if value is None else forms.paragraphs(str(value)).strip()
    return _digest(f"{name} {text}")[:16]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
