"""Whether the key may sign a contract call for the account, under the configured permission."""

from signer.addresses import TRON
from signer.alerts import Kind, Trouble
from signer.tron.replies import Account


def fault(account: Account, owner: bytes, permission_id: int, key: bytes) -> Trouble | None:
    """`key` is the key's address."""
    which, who = f"permission {permission_id} of {TRON.show(owner)}", TRON.show(key)
    permission = account.permissions.get(permission_id)
    if permission is None:
        # An account that lists no permissions has its own key in the default ones.
        if not account.permissions and permission_id in (0, 2) and key == owner:
            return None
        cause = f"there is no {which}"
    elif key not in permission.weights:
        cause = f"the key {who} is not in {which}"
    elif permission.weights[key] < permission.threshold:
        cause = f"the key {who} cannot sign alone under {which}, which needs other signatures too"
    elif not permission.calls_contracts:
        cause = f"{which} does not allow contract calls"
    else:
        return None
    return Trouble(Kind.NO_PERMISSION, cause, "correct owner or permission_id, or the permission")
