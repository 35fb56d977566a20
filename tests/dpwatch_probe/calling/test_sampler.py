import asyncio
import itertools
import random

import numpy as np
import pytest

from dpwatch_probe import FileSink, Probe
from dpwatch_probe.calling.sampler import Pair, Sampler
from dpwatch_probe.reading.numeric import Stacked
from tests.rigs.batches import records

PAIR = Pair("p", 0, 1)


def in_slices(sampler, n):
    slices = sampler.draw_in_slices(n)
    with pytest.raises(StopIteration) as end:  # noqa: PT012
        while True:
            next(slices)
    return end.value.value


@pytest.mark.parametrize("draw", [Sampler.draw, in_slices])
def test_servers_that_take_turns_differ_between_the_sides_no_more_than_independent_draws(draw):
    """A coin for each pair of calls would double this variance, and strict turns would square it."""
    servers, n = itertools.cycle([0, 1]), 50
    sampler = Sampler(lambda x: next(servers), PAIR)
    gaps = [sum(x) - sum(x_prime) for x, x_prime in (draw(sampler, n) for _ in range(1000))]
    assert np.mean(np.square(gaps)) == pytest.approx(n / 2, rel=0.15)


def test_the_order_is_random_unless_it_is_seeded_and_leaves_the_global_generators_alone(monkeypatch):
    def order(rng=None):
        calls = itertools.count()
        return Sampler(lambda x: next(calls), PAIR, rng=rng).draw(40)

    monkeypatch.undo()
    before = random.getstate(), np.random.get_state()[1].tolist()
    assert order() != order()
    assert order(np.random.default_rng(1)) == order(np.random.default_rng(1))
    assert before == (random.getstate(), np.random.get_state()[1].tolist())


def test_either_side_of_a_vectorised_call_may_come_first():
    seen = []
    sampler = Sampler(lambda x, n: seen.append(x) or np.zeros(n), PAIR, vectorised=True)
    for _ in range(200):
        sampler.draw(3)
    assert 70 < sum(seen[::2]) < 130


@pytest.mark.parametrize("vectorised", [False, True])
def test_arrays_stay_arrays_even_if_the_mechanism_reuses_its_buffer(vectorised):
    buffer = np.zeros((20, 3))

    def mechanism(x, n=None):
        buffer[:] = x
        return buffer[:n] if vectorised else buffer[0]

    sides = Sampler(mechanism, PAIR, vectorised=vectorised).draw(20)
    assert all(isinstance(side, Stacked) for side in sides)
    assert sides == ([[0, 0, 0]] * 20, [[1, 1, 1]] * 20)


def test_a_vectorised_mechanism_is_asked_for_few_large_outputs_at_once():
    asked = []
    Sampler(lambda x, n: asked.append(n) or np.full((n, 500_000), 0.1), PAIR, vectorised=True).draw(30)
    assert (max(asked) <= 16, sum(asked)) == (True, 60)


async def later(x):
    await asyncio.sleep(0)
    if x:
        raise SystemExit
    return 2.5


def test_an_async_mechanism_is_awaited_even_from_within_a_loop():
    async def stream(x):
        yield x

    async def caller():
        return Sampler(later, PAIR).draw(1), Sampler(stream, PAIR).draw(1)

    assert asyncio.run(caller()) == (([2.5], [{"$error": "SystemExit"}]), ([[0]], [[1]]))


def test_a_probe_that_is_started_in_a_loop_makes_its_calls_on_that_loop(tmp_path):
    path = tmp_path / "batches"

    async def service():
        own = asyncio.get_running_loop()

        async def mechanism(x):
            return asyncio.get_running_loop() is own

        probe = Probe("m", mechanism, x=0, x_prime=1, samples=2, sink=FileSink(path)).start()
        async with asyncio.timeout(60):
            while not (path.exists() and path.read_text()):
                await asyncio.sleep(0.01)
        probe.stop()

    asyncio.run(service())
    assert records(path.read_text())[0]["x"] == [True, True]
