"""Choosing widths from scores and costs, with no model and no optimizer."""

import itertools

import pytest
import torch

from torch_l0pen.budgets.ranking import UNBEATEN
from torch_l0pen.budgets.widths import Limits, WidthSteps, choose_widths, least_threshold


def linear(*prices):
    return lambda kept: torch.tensor(prices).to(kept) @ kept


def apart(*families):
    return [Limits(*family, chain) for chain, family in enumerate(families)]


SCORES = torch.tensor([[9.0, 7, 4, 1], [8, 6, 5, 3], [10, 2, 0, 0]])
FREE = apart((4, 1, 1), (4, 1, 1), (2, 1, 1))


@pytest.mark.parametrize(
    ("budget", "widths"),
    [
        (3, [1, 1, 1]),
        (4, [2, 1, 1]),
        (6, [2, 3, 1]),
        (8, [3, 4, 1]),
        (9, [3, 4, 2]),
        (99, [4, 4, 2]),
    ],
)
def test_units_of_one_price_join_in_order_of_score(budget, widths):
    assert choose_widths(SCORES, FREE, linear(1, 1, 1), budget) == widths


def test_a_family_that_is_too_dear_leaves_the_rest_to_others():
    """After 7 comes 6, which costs 10. Then 4, 2 and 1 still fit."""
    assert choose_widths(SCORES, FREE, linear(1, 10, 1), 16) == [4, 1, 2]


def test_a_floor_stays_whatever_its_scores():
    limits = apart((4, 1, 1), (4, 1, 1), (2, 2, 1))
    assert choose_widths(SCORES, limits, linear(1, 1, 1), 5) == [2, 1, 2]


def test_a_step_goes_by_its_mean_and_a_broken_step_never_joins():
    scores = torch.tensor([[9.0, 9, 8, 1, 1], [9, 9, 5, 5, 0]])
    limits = apart((5, 2, 2), (4, 2, 2))
    assert choose_widths(scores, limits, linear(1, 1), 6) == [2, 4]
    assert choose_widths(scores, limits, linear(1, 1), 99) == [4, 4]


def test_the_families_of_a_chain_share_their_steps():
    limits = [Limits(4, 1, 1, 0), Limits(4, 1, 1, 0), Limits(4, 1, 1, 1)]
    scores = torch.tensor([[9.0, 9, 9, 1], [9, 3, 1, 1], [9, 5.5, 4, 4]])
    means = WidthSteps(limits, scores.device).means(scores)
    assert means.tolist() == [[9, 6, 5, 1], [9, 6, 5, 1], [9, 5.5, 4, 4]]
    assert choose_widths(scores, limits, linear(1, 1, 1), 6) == [2, 2, 2]


@pytest.mark.parametrize(
    ("prices", "budget", "widths"),
    [((3, 5), 13, [1, 2]), ((7, 2), 15, [1, 4]), ((33, 34), 100.5, [2, 1]), ((3, 5), 12, [2, 1])],
)
def test_steps_are_traded_only_to_use_a_budget_that_is_far_from_spent(prices, budget, widths):
    """In order of score the first case has [2, 1], which costs 11."""
    scores = torch.tensor([[9.0, 8, 7, 6], [4, 3, 2, 1]])
    assert choose_widths(scores, apart((4, 1, 1), (4, 1, 1)), linear(*prices), budget) == widths


def test_a_cost_that_equals_the_budget_fits_despite_rounding():
    assert choose_widths(SCORES[:1], FREE[:1], lambda kept: 0.1 * kept[0], 0.3) == [3]


def test_a_table_of_times_serves_as_the_cost():
    """The second family's time jumps at its third unit, and its fourth is free."""
    times = torch.tensor([[0, 1, 2, 3, 4], [0, 1, 1, 6, 6]], dtype=torch.float64)

    def seconds(kept):
        return times.gather(1, kept.long()).sum(0)

    assert choose_widths(SCORES[:2], FREE[:2], seconds, 5) == [4, 2]
    assert choose_widths(SCORES[:2], FREE[:2], seconds, 8) == [2, 4]


@pytest.mark.parametrize(("families", "units"), [(1, 3), (3, 21), (2, 32), (3, 1500)])
def test_the_least_threshold_against_brute_force(families, units):
    scores = torch.rand(families, units).double().add(0.1).sort(descending=True).values
    scores[:, 0] = UNBEATEN

    def cost(kept):
        return kept.sum(0) + kept[0] * kept[-1]

    candidates = torch.cat([scores.new_zeros(1), scores[:, 1:].flatten()]).sort().values
    costs = cost((scores[:, :, None] > candidates).sum(1))
    for index in itertools.chain(range(0, len(costs), len(costs) // 9 + 1), [-1]):
        assert least_threshold(scores, cost, float(costs[index])) == candidates[index]
    assert least_threshold(scores, cost, 0) == candidates[-1]


def test_steps_start_at_the_floor_and_chains_do_not_mix():
    limits = apart((7, 1, 3), (5, 3, 2), (2, 1, 1))
    scores = torch.tensor([[9.0, 8, 7, 6, 3, 2, 1], [9, 6, 3, 2, 1, 0, 0], [5, 4, 0, 0, 0, 0, 0]])
    means = WidthSteps(limits, scores.device).means(scores)
    assert means.tolist() == [[9, 7, 7, 7, 2, 2, 2], [6, 6, 6, 1.5, 1.5, 0, 0], [5, 4, *[0] * 5]]


def test_what_the_threshold_leaves_goes_to_the_best_score():
    scores = torch.tensor([[9.0, 8], [9, 2], [9, 3]])
    assert choose_widths(scores, apart(*[(2, 1, 1)] * 3), linear(10, 1, 1), 13) == [1, 1, 2]


def test_of_the_trades_that_come_close_the_one_that_loses_least_is_taken():
    """The third family's unit can take the place of the first's, for 59.9, or the second's."""
    scores = torch.tensor([[9.0, 8], [9, 3], [9, 1]])
    assert choose_widths(scores, apart(*[(2, 1, 1)] * 3), linear(9.9, 10, 15), 60) == [2, 1, 2]


def test_a_single_family_has_nobody_to_trade_with():
    assert choose_widths(SCORES[:1], FREE[:1], linear(1), 2.9) == [2]


@pytest.mark.parametrize(("step", "gained"), [(1, 1), (2, 2), (1, 3)])
def test_a_trade_gives_up_only_as_much_as_it_must(step, gained):
    """In order of score, the first family stays whole and the second keeps one step. Trading one
    unit of the first for `gained` steps of the second then uses the budget exactly."""
    scores = torch.tensor([[9.0] * 3 + [0] * 5, [1.0] * 8])
    price = 10 / (gained - 0.9)
    cost = linear(10, price / step) if gained > 1 else linear(10, 19)
    budget = float(cost(torch.tensor([[2.0], [step * (1 + gained)]]).double()))
    found = choose_widths(scores, apart((3, 1, 1), (8, step, step)), cost, budget)
    assert found == [2, step * (1 + gained)]
