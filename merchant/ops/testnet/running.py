"""One run of the walk: its settings and listener, its steps, and the profile that it ends with."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from merchant.context import gateway_for, signer_for
from merchant.gateway.errors import GatewayError
from merchant.gateway.profile import Profile
from merchant.ops.testnet import state as states
from merchant.ops.testnet.listener import Listener
from merchant.ops.testnet.reading import Reader
from merchant.ops.testnet.state import State, StepFailed
from merchant.ops.testnet.steps import Walk
from merchant.ops.testnet.transcript import Transcript
from merchant.settings import Settings
from merchant.signer_client import SignerError
from paycycle.config import ConfigError
from paycycle.serving import Server

Say = Callable[[str], None]


@dataclass(frozen=True)
class Options:
    steps: Sequence[str]
    plan: Mapping[str, Any]  # what the command line says of it; None for what it leaves out
    folder: Path
    port: int
    timeout: float
    poll_seconds: float
    new: bool


def run(
    env_file: Path | None, options: Options, say: Say, wants_another: Callable[[], bool]
) -> None:
    """Every failure is a `StepFailed`, with no secret in it."""
    try:
        settings = Settings.load(env_file)
        profile = Profile.load(settings.pay_profile)
    except ConfigError as error:
        raise StepFailed(str(error)) from None
    if settings.reaches_production:
        raise StepFailed("PAY_ENV or PAY_API_URL is production; this is for test money only")
    transcript = Transcript(options.folder / "exchanges.jsonl", settings.secrets)

    def say_safely(text: str) -> None:
        say(transcript.redact(text))

    try:
        state = _walk(settings, profile, options, transcript, say_safely, wants_another)
    except (ConfigError, GatewayError, OSError, SignerError, StepFailed) as error:
        raise StepFailed(transcript.redact(str(error))) from None
    finally:
        if transcript.path.exists():
            say(f"The exchanges are in {transcript.path}.")
    if state.is_finished:
        _conclude(profile, state, options.folder / "profile.toml", say_safely)


def _walk(
    settings: Settings,
    profile: Profile,
    options: Options,
    transcript: Transcript,
    say: Say,
    wants_another: Callable[[], bool],
) -> State:
    folder = options.folder
    with ExitStack() as stack:
        gateway = stack.enter_context(closing(gateway_for(settings, profile)))
        state = State.load(folder)
        if state and state.is_finished and wants_another():
            finished, state = state, states.begin(gateway, folder, options.plan, state)
            say(f"The finished walk is now in {finished.put_away()}.")
        elif state and options.new:
            raise StepFailed(
                f"the walk in {folder} is not finished; finish it, or use another --dir"
            )
        elif state:
            state.require_same_plan(options.plan)
        else:
            state = states.begin(gateway, folder, options.plan)
        if state.is_finished:
            return state
        folder.mkdir(0o700, parents=True, exist_ok=True)
        signer = stack.enter_context(closing(signer_for(settings, profile)))
        listener = Listener(settings, profile, transcript, folder / "callbacks.jsonl")
        gateway.plans = lambda: [state.plan]
        transcript.listen_to("gateway", gateway.session)
        transcript.listen_to("signer", signer.session)
        try:
            stack.enter_context(Server(listener.app, port=options.port))
        except ConfigError as error:
            raise StepFailed(f"{error}. Stop `serve` first: the walk takes its place") from None
        reader = Reader(gateway, listener, state, options.timeout, options.poll_seconds, say)
        walk = Walk(settings, gateway, signer, reader, state, say)
        for step in options.steps:
            walk.take(step)
    return state


def _conclude(profile: Profile, state: State, path: Path, say: Say) -> None:
    """Print the profile, less the optional fields that the gateway refused."""
    fitted = profile.copy()
    for name in state.left_out:
        for request in ("subscribe", "unsubscribe"):
            fitted.tables[f"extra.{request}"].pop(name, None)
        for key in [key for key, value in fitted.tables["request"].items() if value == name]:
            fitted.set(f"request.{key}", "")
    if state.left_out:
        optional = fitted["request.optional"]
        fitted.set("request.optional", [each for each in optional if each not in state.left_out])
    if not path.exists():  # a later look must not pass off another profile as the one that fitted
        path.write_text(fitted.as_toml(), "utf-8")
    text = path.read_text("utf-8")
    say("This walk is finished. To start another, run this again with --new.")
    untried = "a successful charge" if state.declined else "a failed charge's callback"
    if state.declined or not state.failures:
        say(f"It did not try {untried}.")
    say(f"# The profile that fitted, also in {path}:")
    for line in (text.strip() or "# The built-in profile, with no change.").split("\n"):
        say(line)
