"""The gateway alone, for rehearsing the go-live guide with a merchant and signer of your own."""

from contracts_abi import reference
from sandbox.stack import Stack
from sandbox.units import DAY, parse_amount

PRICE = "9.99"


def open_console(stack: Stack, *, with_plans: bool) -> str:
    """Make a monthly plan on each chain, and return what the vendor's console would tell you."""
    gateway = stack.gateway
    settings = {
        "PAY_API_URL": f"{stack.gateway_url}/api/mer",
        "PAY_PAGE_URL": stack.gateway_url,
        "MER_API_KEY": gateway.credentials.key,
        "MER_API_SECRET": gateway.credentials.secret,
        "SIGNER_KIND": "vendor",
        "SIGNER_URL": stack.signer_url,
    }
    lines = ["For the merchant's env file, with the stand-in for the vendor's signer:", ""]
    lines += [f"{name}={value}" for name, value in settings.items()]
    lines += ["# To follow `paycycle-sandbox advance`:", f"#MERCHANT_TEST_CLOCK={stack.clock.path}"]
    for family, network in stack.networks.items():
        billing, chain = network.billing, network.billing.chain
        lines += ["", f"{network.name}: chain ID {network.chain_id}, family {family}"]
        if with_plans:
            price = parse_amount(PRICE, billing.decimals)
            plan = gateway.create_plan(network.chain_id, "Monthly", price, 30 * DAY)
            lines.append(f"  Plan ID {plan.id}: {PRICE} USDT every 30 days")
        lines += [
            "  For Paycycle's signer:",
            f'    rpc_urls = ["{chain.url}"]',
            f"    network_id = {chain.network_id}",
            f'    contract = "{chain.format(billing.address)}"',
            f'    function = "{reference.CHARGE}"',
        ]
    controls = f"Make plans, fund wallets and authorise a signer's key at {stack.gateway_url}"
    return "\n".join([*lines, "", controls, "Ctrl-C discards everything."])
