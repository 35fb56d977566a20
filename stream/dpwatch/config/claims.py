"""The keys that state a claim."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from dpwatch.claims import Claim, stated
from dpwatch.config.keys import BadKey, check_keys, part
from dpwatch.errors import DpwatchError
from dpwatch.limits import MAX_CLAIM_POINTS, MAX_EPSILON, MAX_PARTS
from dpwatch.names import label

KINDS = ("epsilon", "rho", "mu", "rdp", "curve", "dp_sgd")
_WITH_DELTA = ("epsilon", "rho")

_Epsilon = Annotated[float, Meta(ge=0, le=MAX_EPSILON)]
_Delta = Annotated[float, Meta(ge=0, lt=1)]
_Amount = Annotated[float, Meta(gt=0, le=MAX_EPSILON)]
_Order = Annotated[float, Meta(ge=1.001, le=1e6)]
_POINTS = Meta(min_length=1, max_length=MAX_CLAIM_POINTS)


class _Run(msgspec.Struct, forbid_unknown_fields=True):
    noise_multiplier: Annotated[float, Meta(ge=0.2, le=1e4)]
    sample_rate: Annotated[float, Meta(ge=1e-7, le=1)]
    steps: Annotated[int, Meta(ge=1, le=10**7)]


class ClaimKeys(msgspec.Struct, kw_only=True, omit_defaults=True):
    epsilon: _Epsilon | None = None
    rho: _Amount | None = None
    mu: _Amount | None = None
    rdp: Annotated[list[tuple[_Order, Annotated[float, Meta(gt=0, le=1e12)]]], _POINTS] | None = None
    curve: Annotated[list[tuple[_Epsilon, Annotated[float, Meta(ge=0, le=1)]]], _POINTS] | None = None
    dp_sgd: _Run | None = None
    delta: _Delta = 0.0
    noise: Literal["gaussian"] | None = None


def displaced(table: Mapping[str, Any], defaults: Mapping[str, Any]) -> tuple[str, ...]:
    """What a monitor does not inherit: with a kind of claim of its own, every part of another kind."""
    own, usual = ({kind for kind in KINDS if kind in keys} for keys in (table, defaults))
    if own and usual and not own & usual:
        return ClaimKeys.__struct_fields__
    return ("delta", "noise") if own - set(_WITH_DELTA) else ()


def claim_of(table: Mapping[str, Any]) -> Claim:
    """Raises `BadKey`."""
    keys = msgspec.to_builtins(
        part({key: _plain(table[key]) for key in ClaimKeys.__struct_fields__ if key in table}, ClaimKeys)
    )
    kinds = [kind for kind in KINDS if kind in keys]
    if not kinds:
        raise BadKey("", "missing key `epsilon`, or another claim: `rho`, `mu`, `rdp`, `curve` or `dp_sgd`")
    if len(kinds) > 1:
        raise BadKey(kinds[1], f"only one claim can be stated, and there is also `{kinds[0]}`; make two monitors")
    for key in ("delta", "noise"):
        if keys.get(key) and kinds[0] not in _WITH_DELTA and (key, kinds[0]) != ("delta", "dp_sgd"):
            raise BadKey(key, f"it goes with `epsilon` or `rho`, not with `{kinds[0]}`")
    if "noise" in keys and "epsilon" in keys and not keys.get("delta"):
        raise BadKey("noise", "Gaussian noise cannot give δ = 0; state the `delta` that goes with this `epsilon`")
    if "dp_sgd" in keys:
        _check_run(stated(keys), table.get("neighbours"))
    return stated(keys)


def parts_of(table: Mapping[str, Any]) -> tuple[tuple[str, Claim], ...]:
    """Each part's name and claim. Raises `BadKey`."""
    parts, claims = table.get("parts", {}), []
    if not isinstance(parts, Mapping) or not all(isinstance(keys, Mapping) for keys in parts.values()):
        raise BadKey("parts", "expected a claim for each part's name, such as { by_age = { rho = 0.25 } }")
    if len(parts) > MAX_PARTS:
        raise BadKey("parts", f"{len(parts):,} parts are more than the limit of {MAX_PARTS}")
    for name, keys in parts.items():
        where = f"parts.{label(str(name))}"
        if not str(name):
            raise BadKey("parts", "a part's name is empty")
        check_keys(keys, ClaimKeys.__struct_fields__, f"{where}.")
        try:
            claims.append((str(name), claim_of({**keys, "neighbours": table.get("neighbours")})))
        except BadKey as error:
            raise BadKey(f"{where}.{error.key}" if error.key else where, error.cause) from None
    return tuple(claims)


def _check_run(claim: Claim, neighbours: object) -> None:
    if neighbours not in (None, "add_remove", "zero_out"):
        raise BadKey("neighbours", '`dp_sgd` is accounted for "add_remove" or "zero_out"')
    try:
        epsilon = claim.amount
    except DpwatchError as error:
        raise BadKey("dp_sgd", str(error)) from None
    if not 0 < epsilon <= MAX_EPSILON:
        raise BadKey(
            "dp_sgd", f"this run spends {claim.in_words(epsilon)}; that must be over 0, and at most {MAX_EPSILON}"
        )


def _plain(value: Any) -> Any:
    """An accountant returns NumPy's numbers and arrays."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | zip):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
