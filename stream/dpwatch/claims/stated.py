"""From the keys that state a claim, to the claim."""

from collections.abc import Mapping
from typing import Any

from dpwatch.claims.approximate_dp import ApproximateDP
from dpwatch.claims.claim import Claim
from dpwatch.claims.curve import Curve
from dpwatch.claims.dp_sgd import DPSGD, USUAL_DELTA
from dpwatch.claims.gaussian_dp import GaussianDP, GaussianNoise
from dpwatch.claims.renyi import ZCDP, RenyiDP


def stated(keys: Mapping[str, Any]) -> Claim:
    """The inverse of `Claim.keys`. The keys are already checked."""
    if "mu" in keys:
        return GaussianDP(keys["mu"])
    if "dp_sgd" in keys:
        return DPSGD(**keys["dp_sgd"], delta=keys.get("delta") or USUAL_DELTA)
    if "rdp" in keys:
        return RenyiDP(tuple(sorted(map(tuple, keys["rdp"]))))
    if "curve" in keys:
        return Curve(tuple(sorted(map(tuple, keys["curve"]))))
    delta = keys.get("delta", 0.0)
    claim = ZCDP(keys["rho"], delta) if "rho" in keys else ApproximateDP(keys["epsilon"], delta)
    return GaussianNoise(claim) if "noise" in keys else claim
