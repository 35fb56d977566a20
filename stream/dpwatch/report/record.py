"""The record of an audit as one page, which can be handed to someone who was not there."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dpwatch.report.rendering import render
from dpwatch.verdicts import text
from dpwatch.verdicts.verdict import Verdict


def record_page(config: Path, audits: Sequence[tuple[str, Verdict, Mapping[str, Any]]]) -> str:
    """Each audit is a monitor's name, its verdict and its `provenance`. Those that need attention come first."""
    ranked = sorted(audits, key=lambda each: (not each[1].alarm, not each[1].problem))
    return render("record.html", config=config, audits=ranked, text=text, written=_written)


def _written(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
