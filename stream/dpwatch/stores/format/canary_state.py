"""The stored state of a monitor with canaries, from format 3 on."""

import msgspec

from dpwatch.evidence.one_run.ledger import Account, Ledger
from dpwatch.monitoring.allowance import Allowance
from dpwatch.monitoring.releases import Releases
from dpwatch.stores.format.fields import copied
from dpwatch.stores.format.packed import Array, pack, unpack


class StoredReleases(msgspec.Struct):
    """An account is a score's wealth by bet, the same by rung and bet, and its lean."""

    accounts: dict[str, tuple[Array, Array, float]]
    drained: float
    clock: float | None
    behind: int
    count: int
    traced: int
    seen_at: float | None
    versions: list[str]
    kinds: list[str]
    planted: int
    seen: int
    largest: int
    marks: list[int] = []
    same_noise: bool = False


def store_releases(own: Releases) -> StoredReleases:
    accounts = {key: (pack(each.wealth), pack(each.rungs), each.lean) for key, each in own.ledger.accounts.items()}
    return copied(StoredReleases, own, accounts=accounts, **msgspec.structs.asdict(own.allowance))


def load_releases(record: StoredReleases) -> Releases:
    accounts = {key: Account(unpack(bets), unpack(rungs), lean) for key, (bets, rungs, lean) in record.accounts.items()}
    return copied(Releases, record, ledger=Ledger(accounts), allowance=copied(Allowance, record))
