"""The merchant's own templates: a folder with up to three files for each message."""

import difflib
import re
from dataclasses import fields
from pathlib import Path
from urllib.parse import unquote

from jinja2 import DictLoader, StrictUndefined, TemplateNotFound, TemplateSyntaxError, meta, nodes
from jinja2.sandbox import ImmutableSandboxedEnvironment

from merchant.mail.facts import Facts
from merchant.rules.mail import MailKind
from paycycle.config import UNDECODABLE, ConfigError, read_text

MOST_FILES = 100
LONGEST_OUTPUT = 1 << 20
VARIABLES = [each.name for each in fields(Facts)]
# By how a file's name ends. Notepad adds `.txt` to whatever it saves.
PARTS = {
    "subject": "subject",
    "subject.txt": "subject",
    "txt": "text",
    "html": "html",
    "txt.txt": "text",
    "htm": "html",
    "html.txt": "html",
}
# What editors and file managers leave in a folder.
_LITTER = re.compile(r"[.#~].*|.*(~|\.bak|\.swp|\.orig)|thumbs\.db|desktop\.ini|readme.*", re.I)
# A visual editor percent-encodes the braces of a variable that is typed in as a link's address.
_ENCODED = re.compile(r"%7B%7B(%20|\w)+%7D%7D|\{\{(%20|&nbsp;|[\w ])+\}\}", re.I)
# Other mailers' ways to write a variable, which Jinja would send to the customer as they stand.
_FOREIGN = re.compile(
    rf"(?<!\{{)(?:\{{ *|\*\||\[\[ *)({'|'.join(VARIABLES)})(?: *[}}\]]|\|\*)", re.I
)


class BadTemplate(Exception):
    """It has been noted in `Overrides.problems`."""


class Overrides:
    """Never raises on reading: billing starts whatever the folder holds."""

    def __init__(self, folder: Path | None) -> None:
        self.problems: dict[str, str] = {}  # by file
        self.files: dict[MailKind, dict[str, str]] = {}  # by part
        self._sources: dict[str, str] = {}
        # The sandbox keeps a template, perhaps from a designer, away from the process's secrets.
        # An HTML part is escaped throughout, whatever the files that it includes are called.
        self._text, self._html = (
            ImmutableSandboxedEnvironment(
                loader=DictLoader(self._sources), autoescape=escapes, undefined=StrictUndefined
            )
            for escapes in (False, True)
        )
        for path in self._listed(folder) if folder else []:
            try:
                self._add(path)
            except ConfigError as error:
                self.problems[path.name] = str(error)

    @property
    def kinds(self) -> list[MailKind]:
        return list(self.files)

    def problems_of(self, kind: MailKind) -> list[str]:
        names = self.files.get(kind, {}).values()
        return [self.problems[name] for name in names if name in self.problems]

    def render(self, kind: MailKind, values: dict[str, str]) -> dict[str, str]:
        """The parts that the merchant has replaced: any of `subject`, `text` and `html`."""
        if any(name not in self._sources for name in self.files.get(kind, {}).values()):
            raise BadTemplate
        return {
            part: self._render(name, values, is_html=part == "html")
            for part, name in self.files.get(kind, {}).items()
        }

    def _listed(self, folder: Path) -> list[Path]:
        try:
            found = [each for each in folder.iterdir() if not _LITTER.fullmatch(each.name)]
        except OSError as error:
            self.problems[""] = f"cannot read the folder {folder}: {error.strerror}"
            return []
        if len(found) > MOST_FILES:
            self.problems[""] = f"the folder {folder} holds more than {MOST_FILES} files"
            return []
        return sorted(each for each in found if not each.is_dir())

    def _add(self, path: Path) -> None:
        name, is_shared = path.name, path.name.startswith("_")
        if not is_shared:
            kind, part = _role(name)
            if (rival := self.files.setdefault(kind, {}).setdefault(part, name)) != name:
                raise ConfigError(f"{name} and {rival} are the same template; remove one")
        source = _ENCODED.sub(lambda found: unquote(found[0]).replace("&nbsp;", " "), _read(path))
        try:
            tree = self._text.parse(source)
            literals = [each.data for each in tree.find_all(nodes.TemplateData)]
            used = meta.find_undeclared_variables(tree)
        except TemplateSyntaxError as error:
            raise ConfigError(f"{name}, line {error.lineno}: {error.message}") from None
        except RecursionError:
            raise ConfigError(f"{name} is nested too deeply") from None
        # A shared file may use what the file that includes it has set.
        if not is_shared and (unknown := sorted(used - {*VARIABLES, *_assigned(source)})):
            raise ConfigError(f"{name}: {_not_among(unknown[0], VARIABLES, 'variable')}")
        if foreign := _FOREIGN.search("\n".join(literals)):
            raise ConfigError(f"{name}: write {foreign[1]} as {{{{ {foreign[1].lower()} }}}}")
        self._sources[name] = source

    def _render(self, name: str, values: dict[str, str], *, is_html: bool) -> str:
        environment, pieces, length = self._html if is_html else self._text, [], 0
        try:
            for piece in environment.get_template(name).generate(values):
                pieces.append(piece)
                if (length := length + len(piece)) > LONGEST_OUTPUT:
                    raise ValueError(f"it makes more than {LONGEST_OUTPUT:,} characters")
            if not (text := "".join(pieces).strip()):
                raise ValueError("it makes no text")
            text.encode()
        except TemplateNotFound as error:
            cause = f"it uses {error.name}, which must be a valid file whose name starts with _"
        except Exception as error:  # a template can raise anything
            # The error may quote a value, and staff who read it must not get the payer's link.
            cause = re.sub(r"\S*://\S*", "…", str(error))[:200] or type(error).__name__
        else:
            return text + "\n"
        self.problems[name] = f"{name}: {cause}"
        raise BadTemplate


def _role(name: str) -> tuple[MailKind, str]:
    stem, _, ending = name.lower().partition(".")
    stem = stem.replace("-", "_")
    if stem not in set(MailKind):
        raise ConfigError(f"{name}: {_not_among(stem, list(MailKind), 'message')}")
    if ending not in PARTS:
        raise ConfigError(f"{name}: the name must end in .subject, .txt or .html")
    return MailKind(stem), PARTS[ending]


def _read(path: Path) -> str:
    if not path.is_file():
        raise ConfigError(f"{path.name} is not a regular file")
    source = read_text(path)
    if UNDECODABLE in source or "\0" in source or source.startswith("{\\rtf"):
        raise ConfigError(f"{path.name} is not plain text in UTF-8; save it as that")
    return source


def _assigned(source: str) -> list[str]:
    """Jinja calls a variable undeclared if it is set only within an `if`."""
    return re.findall(r"\{%[-+]?\s*set\s+(\w+)", source)


def _not_among(name: str, known: list[str], noun: str) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"did you mean {close[0]}?" if close else "see docs/mail.md"
    return f"there is no {noun} {name}; {hint}"
