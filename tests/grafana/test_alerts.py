import re

import yaml

from tests.grafana.prometheus import GRAFANA, needs_prometheus, promtool

GROUPS = yaml.safe_load((GRAFANA / "alerts.yml").read_text())["groups"]
RULES = {rule["alert"]: rule for group in GROUPS for rule in group["rules"]}


@needs_prometheus
def test_the_rules_pass_their_promtool_tests():
    promtool("check", "rules", "--lint-fatal", GRAFANA / "alerts.yml")
    promtool("test", "rules", GRAFANA / "alerts.test.yml")


def test_every_alert_is_tested_both_firing_and_quiet():
    tests = yaml.safe_load((GRAFANA / "alerts.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    tested = {(case["alertname"], "exp_alerts" in case) for case in cases}
    assert tested == {(name, fires) for name in RULES for fires in (True, False)}


def test_every_alert_points_to_its_entry_in_the_runbook():
    runbook = (GRAFANA.parent / "docs/operate/runbook.md").read_text()
    assert re.findall(r"^## (Brokerd\w+)$", runbook, re.MULTILINE) == list(RULES)
    for name, rule in RULES.items():
        assert rule["annotations"]["runbook"] == f"docs/operate/runbook.md#{name.lower()}"
