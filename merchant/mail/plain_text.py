"""The text form of a message that the merchant gave only as HTML."""

import re
from html.parser import HTMLParser

_UNSEEN = {"script", "style", "title"}
_BLOCKS = {"p", "div", "table", "ul", "ol", "hr", "blockquote", *(f"h{n}" for n in range(1, 7))}
_BREAKS = {"br": "\n", "tr": "\n", "li": "\n- ", "td": " ", "th": " "}


def plain_text(html: str) -> str:
    reader = _Reader()
    reader.feed(html)
    reader.close()
    lines = (line.strip() for line in re.sub(" +", " ", "".join(reader.pieces)).split("\n"))
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip() + "\n"


class _Reader(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[str] = []
        self._is_unseen = False
        self._link: str | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self._is_unseen = tag in _UNSEEN
        self.pieces.append("\n\n" if tag in _BLOCKS else _BREAKS.get(tag, ""))
        if tag == "a":
            self._link = dict(attrs).get("href")

    def handle_endtag(self, tag: str) -> None:
        self._is_unseen = False
        if tag in _BLOCKS:
            self.pieces.append("\n\n")
        elif tag == "a" and self._link and self._link.removeprefix("mailto:") != self.pieces[-1]:
            self.pieces.append(f" <{self._link}>")

    def handle_data(self, data: str) -> None:
        if not self._is_unseen:
            self.pieces.append(re.sub(r"[ \t\n]+", " ", data))
