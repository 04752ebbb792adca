from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfhpc.campaign.core.ledger import Ledger, OverBudget

amounts = st.floats(1e-6, 1e6)


@given(amounts, amounts, amounts, st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 999))))
def test_spending_never_exceeds_the_total(total, a, b, requests):
    ledger = Ledger(total, {"a": a, "b": b})
    for model, runs in requests:
        before = dict(ledger.calls)
        if runs > ledger.affordable([model]):
            with pytest.raises(OverBudget):
                ledger.reserve(model, runs)
            assert ledger.calls == before
        else:
            ledger.reserve(model, runs)
        assert ledger.price(ledger.calls) <= total
        assert ledger.remaining >= 0


@given(st.integers(1, 10**6), st.decimals("0.001", "10", places=3))
def test_a_budget_buys_what_its_digits_say(runs, cost):
    assert Ledger(float(Decimal(runs) * cost), {"a": float(cost)}).affordable(["a"]) == runs


def test_runs_that_measured_a_cost_are_charged():
    ledger = Ledger(10, {"a": None})
    ledger.reserve("a", 3)
    ledger.set_cost("a", 2)
    assert ledger.remaining == 4
