"""The command behind scripts/testnet."""

from contextlib import ExitStack, closing
from pathlib import Path

import click

from merchant.cli.base import env_file_option, printable
from merchant.context import gateway_for, signer_for
from merchant.gateway.errors import GatewayError
from merchant.gateway.profile import Profile
from merchant.rules.records import Family
from merchant.settings import Settings
from merchant.signer_client import SignerError
from paycycle.config import ConfigError
from paycycle.serving import Server
from scripts.testnet_walk.listener import Listener
from scripts.testnet_walk.steps import STEPS, State, StepFailed, Walk
from scripts.testnet_walk.transcript import Transcript


@click.command()
@click.argument("steps", nargs=-1, type=click.Choice(STEPS))
@click.option("--plan-id", type=click.IntRange(0), help="The plan's ID in the vendor's console.")
@click.option("--chain-id", type=click.IntRange(0), help="The vendor's chainId.")
@click.option("--family", type=click.Choice(["evm", "tvm"]))
@click.option(
    "--dir",
    "folder",
    type=click.Path(path_type=Path, file_okay=False),
    default="testnet-run",
    show_default=True,
    help="Holds one subscription's progress and exchanges.",
)
@click.option("--port", type=click.IntRange(0, 65535), default=8000, help="For callbacks.")
@click.option("--timeout", type=click.FloatRange(0), default=900, help="Seconds for each wait.")
@click.option("--poll", type=click.FloatRange(0.01), default=5, help="Seconds between looks.")
@env_file_option
def main(
    steps: tuple[str, ...],
    plan_id: int | None,
    chain_id: int | None,
    family: Family | None,
    folder: Path,
    port: int,
    timeout: float,
    poll: float,
    env_file: Path | None,
) -> None:
    """Walk one subscription through the vendor's sandbox: the given steps, or all that are left.

    It uses the merchant's settings and listens for callbacks in the merchant's place, on loopback.
    """
    try:
        settings = Settings.load(env_file)
        if settings.reaches_production:
            raise ConfigError("PAY_ENV or PAY_API_URL is production; this is for test money only")
        profile, state_file = Profile.load(settings.pay_profile), folder / "state.json"
        state = _state(state_file, plan_id, chain_id, family)
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (ConfigError, StepFailed, OSError) as error:
        raise click.ClickException(str(error)) from None
    transcript = Transcript(folder / "exchanges.jsonl", settings.secrets)
    listener = Listener(settings, profile, transcript, folder / "callbacks.jsonl")

    def say(text: str) -> None:
        click.echo(printable(transcript.redact(text)))

    try:
        with ExitStack() as stack:
            gateway = stack.enter_context(closing(gateway_for(settings, profile)))
            signer = stack.enter_context(closing(signer_for(settings, profile)))
            transcript.listen_to("gateway", gateway.session)
            transcript.listen_to("signer", signer.session)
            stack.enter_context(Server(listener.app, port=port))
            home = settings.merchant_public_url
            walk = Walk(gateway, signer, listener, state, state_file, home, timeout, poll, say)
            for step in steps or STEPS:
                walk.take(step)
    except (ConfigError, GatewayError, SignerError, StepFailed) as error:
        raise click.ClickException(printable(transcript.redact(str(error)))) from None
    finally:
        if transcript.path.exists():
            say(f"The exchanges are in {transcript.path}.")


def _state(path: Path, plan_id: int | None, chain_id: int | None, family: Family | None) -> State:
    if not path.exists():
        if plan_id is None or chain_id is None or family is None:
            raise StepFailed("a new walk needs --plan-id, --chain-id and --family")
        return State(plan_id, chain_id, family)
    state = State.load(path)
    pairs = ((plan_id, state.plan_id), (chain_id, state.chain_id), (family, state.family))
    if any(given not in (None, saved) for given, saved in pairs):
        raise StepFailed(f"{path.parent} holds the walk of another plan; choose another --dir")
    return state


if __name__ == "__main__":
    main(prog_name="scripts/testnet")
