"""A receipt's link. It shows that one receipt, does nothing else, and never expires."""

from merchant.links import BadLink, sign
from merchant.settings import Settings
from paycycle.xpay import same_secret


def receipt_url(settings: Settings, payment_id: str) -> str:
    signature = _signature(settings.merchant_secret_key, payment_id)
    return f"{settings.merchant_public_url}/receipts/{payment_id}.{signature}"


def payment_id_in(settings: Settings, token: str) -> str:
    """Receipts are kept for years, so a link made under the previous key is honoured too."""
    payment_id, _, signature = token.rpartition(".")
    secrets = filter(None, (settings.merchant_secret_key, settings.merchant_previous_secret_key))
    if not any(same_secret(signature, _signature(secret, payment_id)) for secret in secrets):
        raise BadLink
    return payment_id


def _signature(secret: str, payment_id: str) -> str:
    return sign(secret, "receipt", payment_id)
