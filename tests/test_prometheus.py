"""The shipped alert rules, run by promtool, and the metrics that they and the docs name."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import requests

from sandbox.shop import Shop
from sandbox.stack import Stack
from tests.tools import ROOT, require

RULES = ROOT / "deploy/prometheus-rules.yml"
METRIC = r"\b(?:paycycle_merchant|signer)_[a-z_]+"
MERCHANT, SIGNER = 'up{job="paycycle-merchant"}', 'up{job="paycycle-signer"}'
REFUSED, STORED = (
    f'paycycle_merchant_callbacks_total{{result="{r}"}}' for r in ("refused", "stored")
)
# A value each minute, for two hours.
HEALTHY = {
    MERCHANT: "1x120",
    SIGNER: "1x120",
    'paycycle_merchant_alerts{kind="low_gas"}': "0x120",
    REFUSED: "0+1x120",
    STORED: "0+1x120",
    "paycycle_merchant_deliveries_pending": "9x120",
    "signer_healthy": "1x120",
    'signer_alert{chain="139",kind="stuck"}': "0x120",
    'signer_oldest_open_batch_seconds{chain="139"}': "900x120",
}
FAULTS = {
    "PaycycleMerchantDown": {MERCHANT: "0x120"},
    "PaycycleBillingFailing": {'paycycle_merchant_problem{name="disk"}': "1x120"},
    "PaycycleNeedsAttention": {'paycycle_merchant_alerts{kind="low_gas"}': "2x120"},
    "PaycycleCallbacksRefused": {STORED: "7x120"},
    "PaycycleWebhookBacklog": {"paycycle_merchant_deliveries_pending": "5000x120"},
    "PaycycleSignerDown": {SIGNER: "0x120"},
    "PaycycleSignerFailing": {"signer_healthy": "0x120"},
    "PaycycleSignerNeedsAttention": {'signer_alert{chain="139",kind="stuck"}': "1x120"},
    "PaycycleBatchOpenTooLong": {'signer_oldest_open_batch_seconds{chain="139"}': "9000x120"},
}


def promtool(*arguments):
    done = subprocess.run([require("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_rule_fires_on_its_own_fault_and_none_on_a_healthy_system():
    assert re.findall(r"- alert: (\w+)", RULES.read_text()) == list(FAULTS)

    def case(series, *firing):
        expected = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in firing]
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": name, "values": each} for name, each in series.items()],
            "promql_expr_test": [{"expr": query, "eval_time": "2h", "exp_samples": expected}],
        }

    cases = [case(HEALTHY), case({}, "PaycycleMerchantDown")]
    cases += [case(HEALTHY | fault, name) for name, fault in FAULTS.items()]
    Path("cases.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": cases}))
    promtool("check", "rules", RULES)
    promtool("test", "rules", "cases.yml")


def test_the_guide_s_scrape_configuration_is_valid():
    guide = (ROOT / "docs/monitoring.md").read_text()
    Path("prometheus.yml").write_text(re.search(r"```yaml\n(.*?)```", guide, re.S)[1])
    promtool("check", "config", "--syntax-only", "prometheus.yml")


@pytest.fixture
def exported():
    """The names of the metrics that both running services declare."""
    with Stack() as stack:
        shop = Shop(stack)
        shop.subscribe(shop.create_plan("evm", "5"), "payer")
        shop.settle()
        tokens = {
            stack.merchant.url: stack.api_token,
            stack.signer.url: stack.signer.settings["SIGNER_METRICS_TOKEN"],
        }
        text = "".join(
            requests.get(f"{url}/metrics", headers={"Authorization": f"Bearer {token}"}).text
            for url, token in tokens.items()
        )
    return set(re.findall(r"^# TYPE (\w+)", text, re.M))


def test_the_docs_have_every_metric_and_the_rules_use_no_other(exported):
    documented = set()
    for page in ROOT.glob("docs/*.md"):
        section = page.read_text().partition("\n## Metrics\n")[2].partition("\n## ")[0]
        documented.update(re.findall(METRIC, " ".join(re.findall(r"^\|[^|]+", section, re.M))))
    assert documented == exported
    assert set(re.findall(METRIC, RULES.read_text())) <= exported
