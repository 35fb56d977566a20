"""What makes a verdict a record: its time, its α, the release of dpwatch, and what was tested."""

import datetime
import hashlib
import importlib.metadata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dpwatch_probe.reading.results import to_output

_INPUT_KEYS = ("x", "x_prime", "x_file", "as", "pairs", "none", "unit", "bounds", "sensitivity", "valid", "canaries")


def provenance(
    alpha: float, keys: Mapping[str, Any], version: str | None, folder: Path, *files: Path
) -> dict[str, Any]:
    """When and by what a verdict was reached, and on what: a monitor's `keys`, or `files` of outputs.

    A file is given by its name and hash, since its rows may be real.
    """
    inputs = {key: to_output(keys[key]) for key in _INPUT_KEYS if key in keys}
    named = {str(path): path for path in files} | {str(name): folder / name for name in [keys.get("x_file")] if name}
    if named:
        inputs["sha256"] = {name: _sha256(path) for name, path in named.items()}
    tested = {"neighbours": keys.get("neighbours"), "domain": to_output(keys.get("domain")), "inputs": inputs}
    return {
        "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "alpha": alpha,
        "dpwatch": importlib.metadata.version("dpwatch"),
        "tested": tested | {"version": version},
    }


def _sha256(path: Path) -> str | None:
    """None for a pipe, or a file that cannot be read here."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
