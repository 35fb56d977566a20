"""Notices Gaussian noise that is too small for an (ε, δ) claim, which sampling could hardly ever convict."""

from collections.abc import Iterable

from dpwatch.claims import ApproximateDP, Claim
from dpwatch.claims.noise import Gaussian
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LONG
from dpwatch.discovery.quantile_bins import QuantileBins
from dpwatch.discovery.shift import fitted_shift
from dpwatch.outputs.features import Feature

_FEWEST_OUTPUTS = 1000  # a side: with fewer, Laplace noise can pass for Gaussian
_DEVIATIONS = 4.0  # that the shift must be over the claim's; many features are looked at, and often


def gaussian_hint(features: Iterable[BinnedFeature], claim: Claim) -> str | None:
    """It is an estimate under an assumption, and never an alarm."""
    if not isinstance(claim, ApproximateDP):
        return None
    fits = [
        (fit, isinstance(each.feature, Feature) and each.feature.of == "value")
        for each in features
        if isinstance(each.bins, QuantileBins) and each.counts.hits[LONG][:, :-1].sum(axis=1).min() >= _FEWEST_OUTPUTS
        if (fit := fitted_shift(each, LONG, Gaussian))
    ]
    entries = [fit.fits for fit, entry in fits if entry]
    # A sum or score of many entries looks Gaussian whatever their noise, so it counts only if most entries do too.
    usable = [fit for fit, entry in fits if fit.fits and (entry or 2 * sum(entries) > len(entries))]
    if not usable:
        return None
    best = max(usable, key=lambda fit: fit.size - _DEVIATIONS * fit.error)
    allowed = claim.largest_shift(Gaussian) if claim.delta else 0.0
    if best.size - _DEVIATIONS * best.error <= allowed:
        return None
    seen = f"the outputs look like Gaussian noise with μ ≈ {best.size:.3g}"
    if not claim.delta:
        return f"{seen}, and no Gaussian noise gives δ = 0; state `rho` or `mu` to test it"
    key = f"state `rho = {allowed**2 / 2:.3g}`" if best.whole else 'add `noise = "gaussian"`'
    return (
        f"{seen}, where {claim} allows {allowed:.3g}; that breaks the claim only in very rare events: {key} to test it"
    )
