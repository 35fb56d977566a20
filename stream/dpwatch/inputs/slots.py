"""The names of a monitor's generated pairs. They follow from the keys alone, and say nothing of any input."""

from dpwatch.inputs.domain import Declared

SEARCH = "search"
"""The pair whose inputs the probe's search chooses."""
_FIXED_PAIRS = 12  # around an x that has no domain


def slot_names(domain: Declared | None, has_unit: bool) -> tuple[str, ...]:
    if domain is None:
        return tuple(f"neighbour {number}" for number in range(1, _FIXED_PAIRS + 1))
    names = ["edge"]
    if any(keys.beyond for keys in domain.described):
        names += ["above", "below"]
    if any(keys.missing for keys in domain.described):
        names += ["missing"]
    if has_unit:
        names += ["many rows", "many alike"]
    if domain.any_order:
        names += ["reordered"]
    return (*names, *["second edge"] * (len(names) == 1), SEARCH)
