"""Writes the files that are derived from others: `make generate`."""

import textwrap
from pathlib import Path

from deploy.grafana import dashboard

HERE = Path(__file__).parent
RULES_HEAD = """\
# Written by `make generate` from deploy/prometheus/rules.yml.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dpwatch
  labels: { app.kubernetes.io/name: dpwatch }
spec:
"""


def derived():
    """The text that each derived file should have."""
    rules = (HERE / "prometheus/rules.yml").read_text("utf-8")
    return {
        HERE / "kubernetes/rules.yaml": RULES_HEAD + textwrap.indent(rules[rules.index("groups:") :], "  "),
        HERE / "grafana/dashboard.json": dashboard.build(),
    }


if __name__ == "__main__":
    for path, text in derived().items():
        path.write_text(text, "utf-8")
