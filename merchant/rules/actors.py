"""Who made a change."""

from typing import Literal, NamedTuple

ActorType = Literal["staff", "api_key", "payer", "gateway", "schedule", "command"]

_WORDS: dict[ActorType, str] = {
    "staff": "Shared password",
    "api_key": "API token",
    "payer": "Customer",
    "gateway": "Gateway",
    "schedule": "Schedule",
    "command": "Command line",
}


class Actor(NamedTuple):
    """Only a named account or key has an ID. Its name is the one that it had at the time."""

    type: ActorType
    id: str | None = None
    name: str | None = None

    @property
    def label(self) -> str:
        if self.name is None:
            return _WORDS[self.type]
        if self.type == "api_key":
            return f"Key {self.name}"
        return f"{_WORDS[self.type]} ({self.name})" if self.type == "command" else self.name


PAYER = Actor("payer")
GATEWAY = Actor("gateway")
SCHEDULE = Actor("schedule")
SHARED_PASSWORD = Actor("staff")
API_TOKEN = Actor("api_key")
