"""What the services make of a folder of settings files, as JSON."""

from merchant.settings import Settings
from paycycle.config import read_env, validate
from signer import config
from signer.settings import Settings as SignerSettings


def meaning(folder):
    """Only what the files set. Defaults are part of the surface."""
    merchant = Settings.load(folder / "merchant-env")
    signer = validate(SignerSettings, read_env(folder / "signer-env"))
    loaded = config.load(folder / "signer.toml")
    return {
        "merchant": _given(merchant),
        "signer": _given(signer),
        "journal": str(loaded.journal.relative_to(folder)),
        "poll_seconds": loaded.poll_seconds,
        "repeat_guard_seconds": loaded.repeat_guard_seconds,
        "chains": {
            str(id): _given(chain, exclude={"abi", "keystore"})
            | {"keystore": str(chain.keystore.relative_to(folder))}
            for id, chain in loaded.chains.items()
        },
    }


def _given(model, **options):
    return model.model_dump(mode="json", exclude_unset=True, **options)
