"""Turning facts into a subject, a text and an HTML body, by our templates or the merchant's."""

import re
from dataclasses import asdict, dataclass, replace
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from merchant.mail.facts import Facts, one_line
from merchant.mail.overrides import BadTemplate, Overrides
from merchant.mail.plain_text import plain_text
from merchant.mail.samples import sample
from merchant.rules.mail import MailKind
from merchant.seller import Seller
from merchant.settings import Settings

LONGEST_SUBJECT = 250

_BUILT_IN = Environment(
    loader=PackageLoader("merchant.mail"),
    autoescape=select_autoescape(["html"]),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)


@dataclass(frozen=True)
class Letter:
    subject: str
    text: str
    html: str


class Renderer:
    """It reads the merchant's folder once. A message whose template fails gets our own words."""

    def __init__(self, settings: Settings) -> None:
        self.overrides = Overrides(settings.merchant_mail_templates)
        self._settings, self._seller = settings, Seller.of(settings)

    def preview(self, kind: MailKind, now: int) -> Letter:
        return self.render(kind, sample(self._settings, kind, now))

    def check(self, now: int) -> list[str]:
        """What is wrong with the merchant's templates, as far as samples can show."""
        for kind in self.overrides.kinds:
            facts = sample(self._settings, kind, now)
            self.render(kind, facts)
            self.render(kind, replace(facts, customer_name=""))  # as all from the checkout are
        return list(self.overrides.problems.values())

    def render(self, kind: MailKind, facts: Facts) -> Letter:
        values = {name: one_line(text) for name, text in asdict(facts).items()}
        ours = self._built_in(kind, values)
        try:
            theirs = self.overrides.render(kind, values)
        except BadTemplate:
            return ours
        subject = _subject(theirs.get("subject", "")) or ours.subject
        text, html = theirs.get("text"), theirs.get("html")
        # Both forms must say the same, so one that is not given is made from the other.
        if text and not html:
            lines = [each.split("\n") for each in _paragraphs(text)]
            html = self._in_layout("own_text.html", values, subject=subject, paragraphs=lines)
        elif html and not text:
            text = plain_text(html)
        return Letter(subject, text or ours.text, html or ours.html)

    def _built_in(self, kind: MailKind, values: dict[str, str]) -> Letter:
        words: Any = _BUILT_IN.get_template(f"{kind}.jinja").make_module(values)
        parts = {
            "subject": _subject(words.subject),
            "heading": words.heading,
            "action": words.action,
            "rows": [row for row in getattr(words, "rows", []) if row[1]],
            "paragraphs": [re.sub(r"\s*\n\s*", " ", each) for each in _paragraphs(str(words))],
        }
        text = self._in_layout("message.txt", values, **parts)
        html = self._in_layout("message.html", values, **parts)
        return Letter(_subject(words.subject), text, html)

    def _in_layout(self, name: str, values: dict[str, str], **parts: object) -> str:
        return _BUILT_IN.get_template(name).render(values, seller=self._seller, **parts) + "\n"


def _subject(text: str) -> str:
    line = one_line(re.sub(r"\s*\n\s*", " ", text))
    return line if len(line) <= LONGEST_SUBJECT else f"{line[: LONGEST_SUBJECT - 1]}…"


def _paragraphs(text: str) -> list[str]:
    return [each.strip() for each in re.split(r"\n\s*\n", text) if each.strip()]
