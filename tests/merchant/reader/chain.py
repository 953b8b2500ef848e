"""A reader on a real socket, over a chain that holds what a test puts there."""

from tests.merchant import stubs
from tests.merchant.stubs import PRICE, TOKEN
from tests.merchant.world import key_of

TREASURY, COLLECTOR = "0x" + "aa" * 20, "0x" + "fe" * 20
PLENTY = 1000 * PRICE


class Chain(stubs.Stub):
    """Every wallet has plenty, unless `hold` says otherwise."""

    def __init__(self, world):
        self.world, self.funds, self.transactions = world, {}, {}
        self.block, self.lag, self.at_a_time = 100, 0, 500
        self.spender = "0x" + "5e" * 20
        super().__init__()

    def hold(self, subscription, balance=PLENTY, allowance=PLENTY):
        self.funds[self.wallet(key_of(subscription))] = balance, allowance
        self.block += 1

    def wallet(self, id):
        return self.world.gateway.rows[id]["fromAddress"]

    def mine(self, tx_hash, *transfers, state="final"):
        """Each transfer is a wallet and an amount, and may go on with a recipient and a token."""
        rows = [(*each, *(TREASURY, TOKEN)[len(each) - 2 :]) for each in transfers]
        self.transactions[tx_hash[2:]] = {
            "state": state,
            "transfers": [
                {"from": wallet, "amount": str(amount), "to": to, "token": token}
                for wallet, amount, to, token in rows
            ],
        }

    def land(self):
        """Mine what the signer has sent, truthfully, and return the gateway's callbacks."""
        for batch in self.world.signer.pending:
            ids = [item["subscriptionId"] for item in batch["items"]]
            self.mine(batch["txHash"], *((self.wallet(id), PRICE) for id in ids))
        return self.world.land()

    def collect(self):
        self.world.run("timeline", "bill")
        self.world.deliver(*self.land())
        self.world.run("tracking")

    def answer(self, request):
        if not request.signed_with(stubs.SIGNER_SECRET):
            return 401, {"code": 0, "msg": "bad_signature"}
        last = request.path.rpartition("/")[2]
        if last != "funds":
            found = self.transactions.get(last, {"state": "not_found", "transfers": []})
            return 200, {"code": 1, "data": {"hash": f"0x{last}", **found}}
        payers, found = request.values["payers"], []
        for payer in payers[: self.at_a_time]:
            held = self.funds.get(payer["wallet"], (PLENTY, PLENTY))
            balance, allowance = (None if each is None else str(each) for each in held)
            found.append(payer | {"balance": balance, "allowance": allowance})
        return 200, {
            "code": 1,
            "data": {
                "block": self.block,
                "blockTime": self.world.clock.now() - self.lag,
                "spender": self.spender,
                "network": "Sepolia",
                "complete": len(found) == len(payers),
                "funds": found,
            },
        }


def approved_with(world, wallet_of, plan=None):
    """Another subscription, paid from the wallet of `wallet_of`."""
    subscription = world.link(plan or wallet_of["plan"])
    wallet, row = wallet_of["authorization"]["wallet"], world.gateway.rows[key_of(subscription)]
    approval = world.gateway.approve(key_of(subscription))
    row["fromAddress"] = approval["fromAddress"] = wallet
    world.deliver(approval)
    return world.read(subscription)
