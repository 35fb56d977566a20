"""A rehearsal that failed. To skip it would be to choose runs by what they hold, so it is paid as a blind guess."""

import msgspec
import numpy as np

from dpwatch_probe.canaries.release import Release, Tally, tally


def as_guessed(release: Release, earlier: list[Tally]) -> Release:
    """With the scores of an `earlier` release, which now say nothing. If it held no coins, it gets none."""
    rng = np.random.default_rng(list(f"{release.coins} {release.time}".encode(errors="replace")))
    guesses = [
        tally(
            each.kind,
            each.name,
            rng.random(each.canaries) < 0.5,
            np.full(each.canaries, np.nan),
            rng,
            log_odds=bool(each.odds),
            part=each.part,
        )
        for each in (earlier if release.planted else ())
    ]
    return msgspec.structs.replace(release, tallies=guesses)
