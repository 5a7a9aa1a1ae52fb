"""Waiting for other ranks."""

from types import SimpleNamespace

import pytest

from caffe_fem import parallel


@pytest.fixture
def clock(monkeypatch):
    """Each look at it takes a millisecond."""
    clock = SimpleNamespace(now=0.0, slept=0.0)

    def monotonic():
        clock.now += 0.001
        return clock.now

    def sleep(seconds):
        clock.now += seconds
        clock.slept += seconds

    monkeypatch.setattr(parallel, "time", SimpleNamespace(monotonic=monotonic, sleep=sleep))
    return clock


def done_at(clock, moment):
    return SimpleNamespace(Test=lambda: clock.now >= moment)


def test_a_rank_sleeps_only_in_a_long_wait(clock):
    assert parallel.completes(done_at(clock, 0.01)) and clock.slept == 0
    assert parallel.completes(done_at(clock, 3)) and clock.slept > 1
    assert clock.now < 3.01


def test_a_wait_ends_with_its_patience(clock):
    assert not parallel.completes(done_at(clock, 3), patience=1)
    assert clock.now < 1.01
