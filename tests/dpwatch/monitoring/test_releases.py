import msgspec
import numpy as np
import pytest

from dpwatch.config.schema import monitor_config
from dpwatch.errors import Rejected
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.releases import Releases
from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import parse
from dpwatch.report.detail import section
from dpwatch.report.standing import running
from dpwatch.stores.codec import dump, load
from dpwatch_probe.repeats import marks_of
from tests.rigs.one_run import laplace, release

RULES = monitor_config("job", {"epsilon": 1, "canaries": {}}).rules


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fed(*releases, monitor=None):
    monitor = monitor or Monitor("job", RULES)
    for each in releases:
        monitor.observe(parse(each.encode()))
    return monitor


def test_a_bad_deploy_is_named_and_a_restart_changes_nothing(rng):
    days = [release(laplace(1), rng, day=day) for day in range(20)]
    days += [release(laplace(1.4), rng, day=day, version="v2") for day in range(20, 26)]
    before = fed(*days[:20])
    assert Status.of(before).blind is before.state.alarm is None
    assert 0.85 < before.state.lower_bound < 1
    restarted, whole = fed(*days[20:], monitor=Monitor("job", RULES, load(dump(before.state)))), fed(*days)
    assert dump(restarted.state) == dump(whole.state)
    assert "by version v2, on canaries, at release 2" in load(dump(whole.state)).alarm.headline()


def test_a_sound_first_release_leaves_money_for_the_second(rng):
    own = Releases()
    first, second = (own.deposit(1.8e9 + 86_400 * day, RULES) for day in range(2))
    assert second > first / 4
    assert Status.of(fed(*(release(laplace(0.5), rng, day=day) for day in range(5)))).evidence < 0.1


def test_a_set_of_coins_is_judged_once_even_after_a_resolve(rng):
    leaky = release(laplace(3), rng)
    monitor = fed(leaky)
    monitor.resolve()
    fed(msgspec.structs.replace(leaky, time=leaky.time + 60, version="retried"), monitor=monitor)
    assert (monitor.state.alarm, monitor.state.windows, monitor.state.repeated) == (None, 1, 1)


@pytest.mark.parametrize("daily", [1, 5])
def test_a_year_of_deposits_stays_within_the_horizon(daily):
    own = Releases()
    deposits = [own.deposit(1.8e9 + 86_400 * day, RULES) for day in np.arange(365 * daily) / daily]
    assert 0.9 * 365 < sum(deposits) <= 365


def test_a_job_that_drops_its_canaries_is_blind_and_one_that_misses_a_day_is_stale(rng):
    monitor = fed(release(laplace(1), rng))
    status = Status.of(monitor)
    assert [running(status, 86_400, status.seen_at + hours * 3600).state for hours in (30, 40)] == ["quiet", "blind"]
    fed(release(lambda coins, _: coins * np.nan, rng, day=1), monitor=monitor)
    assert Status.of(monitor).blind[0] == "no_canaries"


def test_a_monitor_is_blind_while_each_release_has_the_noise_of_the_last(rng):
    monitor, causes = fed(), []
    for day, seed in enumerate([1, 2, 2, 2, 3]):
        made = release(laplace(0.5), rng, day=day)
        made.marks = marks_of(np.random.default_rng(seed).laplace(size=1000), np.zeros(1000), np.zeros(0))
        monitor = fed(made, monitor=Monitor("job", RULES, load(dump(monitor.state))))
        causes.append((Status.of(monitor).blind or [None])[0])
    assert causes == [None, None, "repeating", "repeating", None]


@pytest.mark.parametrize("marks", [[-1], [2**64], list(range(65))])
def test_marks_that_could_not_be_stored_are_rejected(rng, marks):
    with pytest.raises(Rejected, match="marks"):
        parse(msgspec.structs.replace(release(laplace(1), rng), marks=marks).encode())


def test_the_page_shows_the_scores_and_keeps_text_as_text(rng):
    made = release(laplace(3), rng)
    made.tallies = [msgspec.structs.replace(made.tallies[0], kind="<b>", cause="<script>")]
    page = section(running(Status.of(fed(made)), 86_400, made.time))
    assert "Scores of present and absent canaries" in page
    assert "canaries &lt;b&gt; gave themselves away" in page
    assert "<script>" not in page


def test_releases_and_batches_do_not_share_a_monitor(rng):
    with pytest.raises(Rejected, match="a release needs `canaries`"):
        fed(release(laplace(1), rng), monitor=Monitor("job", monitor_config("job", {"epsilon": 1}).rules))


@pytest.mark.parametrize(
    "change",
    [{"ranked": [1]}, {"canaries": 0}, {"sample": [[10**9] * 20] * 2}, {"shown": [[], []]}, {"edges": [1.0, 0.0]}],
)
def test_counts_that_do_not_add_up_are_rejected(rng, change):
    made = release(laplace(1), rng)
    made.tallies = [msgspec.structs.replace(made.tallies[0], **change)]
    with pytest.raises(Rejected, match="do not add up"):
        parse(made.encode())


def test_three_weeks_that_come_at_once_are_each_staked_as_on_their_own_day():
    on_time, late = Releases(), Releases()
    days = 1.8e9 + 86_400 * np.arange(121)
    arrivals = np.where(days < days[100], days, days[-1])
    assert [late.deposit(time, RULES) for time in arrivals] == [on_time.deposit(time, RULES) for time in days]
