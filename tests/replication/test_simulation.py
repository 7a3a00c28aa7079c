import pytest

from otbr_srpl.srp.claim import Entry
from tests.replication.simulation import simulate


@pytest.mark.parametrize("first", range(0, 200, 20))
def test_all_tables_equal_the_model_after_storms_of_faults(first):
    counts = [simulate(seed) for seed in range(first, first + 20)]
    assert sum(each["judged"] for each in counts) > 5 * sum(each["excused"] for each in counts)


def test_a_seed_always_takes_the_same_course():
    assert simulate(7) == simulate(7)


def test_a_planted_ordering_bug_is_caught_and_its_seed_named(monkeypatch):
    """The bug is the draft's own: updates are ordered by whole seconds."""
    monkeypatch.setattr(Entry, "order", property(lambda entry: (entry.rank // 1_000_000, entry.wire[::-1])))
    with pytest.raises(AssertionError, match=r"^seed \d+: "):
        for seed in range(200):
            simulate(seed)
