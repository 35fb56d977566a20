"""Verdicts as a JUnit report, which CI systems show as tests."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from dpwatch.auditing.result import AuditResult
from dpwatch.cli.terminal import multiline
from dpwatch.names import printable


class Case(NamedTuple):
    """A violation is a failure, and a `problem` that left no verdict is an error."""

    monitor: str
    result: AuditResult
    origin: dict[str, Any]
    seconds: float


def write_junit(path: Path, config: Path, cases: Sequence[Case]) -> None:
    """Raises `OSError`."""
    totals = {
        "tests": str(len(cases)),
        "failures": str(sum(case.result.alarm for case in cases)),
        "errors": str(sum(bool(case.result.problem) for case in cases)),
        "time": f"{sum(case.seconds for case in cases):.3f}",
    }
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, name="dpwatch", skipped="0")
    for monitor, result, origin, seconds in cases:
        problem = result.problem
        names = {"classname": printable(config.stem), "name": printable(monitor)}
        case = ElementTree.SubElement(suite, "testcase", names, time=f"{seconds:.3f}")
        properties = ElementTree.SubElement(case, "properties")
        for name, value in origin.items():
            written = value if isinstance(value, str) else json.dumps(value)
            ElementTree.SubElement(properties, "property", name=name, value=written)
        text = multiline("\n".join([problem or result.text, *(f"warning: {each}" for each in result.warnings)]))
        if problem or result.alarm:
            ElementTree.SubElement(case, "error" if problem else "failure", message=text.partition("\n")[0]).text = text
        else:
            ElementTree.SubElement(case, "system-out").text = text
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
