"""What the gateway says of the walk. A misfit prints a profile that would read it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NoReturn, TypeVar

from merchant.gateway import wire
from merchant.gateway.client import GatewayClient
from merchant.gateway.errors import GatewayRefused, WireError
from merchant.gateway.fields import Fields
from merchant.gateway.profile import Profile
from merchant.ops.doctor import callbacks, lists, refusals
from merchant.ops.doctor.findings import Finding, misfits
from merchant.ops.doctor.guessing import Draft
from merchant.ops.testnet.listener import Listener
from merchant.ops.testnet.state import State, StepFailed
from merchant.rules.facts import Chargeable, Report, gateway_key
from merchant.rules.records import AuthorizationStatus

T = TypeVar("T")
Row = TypeVar("Row", Report, Chargeable)


@dataclass
class Reader:
    gateway: GatewayClient
    listener: Listener
    state: State
    timeout: float
    poll_seconds: float
    say: Callable[[str], None]

    @property
    def key(self) -> str:
        assert self.state.subscription_id is not None
        return gateway_key(self.state.subscription_id)

    def row(self, status: AuthorizationStatus | None = None) -> Report | None:
        only = {self.gateway.list_filter: self.state.subscription_id}
        row = self._find("subscriptions", only, wire.read_row)
        return row if row and status in (None, row.status) else None

    def chargeable(self) -> Chargeable | None:
        return self._find("chargeable", {}, wire.read_chargeable)

    def told(self, wanted: Callable[[Report], object]) -> list[Report]:
        """The callbacks about it that are wanted, oldest first."""
        profile, bodies = self.gateway.profile, self.listener.bodies()
        try:
            reports = [wire.read_callback(profile, body, self.state.plan) for body in bodies]
        except WireError:
            self.give_up_on_callbacks("a callback cannot be read")
        return [each for each in reports if each.key == self.key and wanted(each)]

    def give_up_on_callbacks(self, problem: str) -> NoReturn:
        draft, bodies = Draft(self.gateway.profile), self.listener.bodies()
        self._give_up(
            problem, draft, callbacks.diagnose(bodies, draft, (), lambda _: self.state.plan)
        )

    def give_up_on_rows(self, problem: str, route: str, received: list[object]) -> NoReturn:
        draft, errors = Draft(self.gateway.profile), list[WireError]()
        read = wire.read_row if route == "subscriptions" else wire.read_chargeable
        lists.read_rows(draft, route, read, received, errors)
        self._give_up(problem, draft, list(misfits(route, errors, draft)))

    def make_link(self, route: str, make: Callable[[], T]) -> T:
        draft = Draft(self.gateway.profile)
        try:
            return make()
        except GatewayRefused as error:
            if not refusals.add_what_is_asked_for(draft, route, error):
                raise StepFailed(f"{error}. See [request] and [extra.{route}]") from None
            self._give_up(str(error), draft, [])
        except WireError as error:
            reply, errors = Fields(draft.profile, dict(error.received), "link"), list[WireError]()
            if route == "subscribe":
                draft.read(lambda: wire.read_link_id(reply), errors)
            draft.read(lambda: wire.read_link(draft.profile, reply, "", 0), errors)
            self._give_up("the link cannot be read", draft, list(misfits(route, errors, draft)))

    def wait(self, what: str, look: Callable[[], T | None]) -> T:
        if found := self.wait_a_little(what, look, self.timeout):
            return found
        hint = f"; a callback was refused: {self.listener.refusal}" if self.listener.refusal else ""
        raise StepFailed(f"gave up waiting for {what}{hint}")

    def wait_a_little(self, what: str, look: Callable[[], T | None], seconds: float) -> T | None:
        deadline = time.monotonic() + min(seconds, self.timeout)
        if not (found := look()):
            self.say(f"waiting for {what}")
        while not found and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(self.poll_seconds, left))
            found = look()
        return found

    def _find(
        self, route: str, only: Mapping[str, object], read: Callable[[Profile, object], Row | None]
    ) -> Row | None:
        try:
            for page in self.gateway.raw_pages(route, only):
                unreadable = False
                for values in page:
                    try:
                        if (row := read(self.gateway.profile, values)) and row.key == self.key:
                            return row
                    except WireError:
                        unreadable = True
                if unreadable:
                    self.give_up_on_rows("a row cannot be read", route, page)
        except GatewayRefused as error:
            draft = Draft(self.gateway.profile)
            if refusals.add_what_is_asked_for(draft, route, error):
                self._give_up(str(error), draft, [])
            raise
        except WireError as error:
            raise StepFailed(f"{error}. `paycycle-merchant doctor` suggests the lines") from None
        return None

    def _give_up(self, problem: str, draft: Draft, findings: list[Finding]) -> NoReturn:
        for finding in findings:
            self.say(f"{finding.detail}. {finding.remedy}")
        if draft.changed:
            self.say("# The suggested profile, with your present overrides. Check these guesses.")
            for line in draft.as_toml().split("\n"):
                self.say(line)
        raise StepFailed(f"{problem}; correct the profile and run this again") from None
