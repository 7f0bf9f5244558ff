"""`validation=`: held-out rows choose the SVM's ρ and its last α."""

import numpy as np
import pytest
import torch

from torch_l0pen import problems
from torch_l0pen.problems.margins.validation import Validation, best_shift, held_out_rows


def noisy(rows, seed=0):
    """One of 40 categories in each of three fields, and 14% in the rarer class."""
    random = np.random.default_rng(seed)
    X = np.hstack([np.eye(40)[random.integers(0, 40, rows)] for _ in range(3)]) / 3
    scores = X @ np.random.default_rng(99).normal(0, 5, 120) + random.logistic(size=rows)
    return X, np.where(scores > np.quantile(scores, 0.14), 1.0, -1.0)


def accuracy(result, X, y):
    return (np.sign(X @ result.x.numpy() + float(result.intercept)) == y).mean()


def test_the_last_alpha_is_the_best_of_separate_fits_on_the_other_rows():
    X, y = noisy(900)
    held, price = np.arange(900) % 3 == 0, 8
    seen = []
    result = problems.svm(
        X, y, price / 900, validation=held, callback=seen.append, class_weight=np.ones(900)
    )
    assert result.converged and result.rho == price / 900 and seen == result.history
    assert "300 held-out rows chose the last α" in result.message
    found = [
        accuracy(
            problems.svm(X[~held], y[~held], price / 600, max_outer=k, polish=False),
            X[held],
            y[held],
        )
        for k in range(1, len(seen) + 4)
    ]
    assert len(seen) == np.argmax(found) + 1 and min(found) < max(found)
    # The refit has seen every row.
    whole = problems.svm(X, y, price / 900, max_outer=len(seen), polish=False)
    assert torch.cosine_similarity(result.x, whole.x, 0) > 0.999
    assert (
        result.nonzeros == (1 - y * (X @ result.x.numpy() + float(result.intercept)) > 0.01).sum()
    )


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_validation_finds_an_accurate_plane_at_any_scale(scale):
    (X, y), (test, truth) = noisy(1200), noisy(5000, 1)
    result = problems.svm(X * scale, y, validation=0.25)
    assert accuracy(result, test * scale, truth) > 0.88  # Guessing has 0.86.


def test_a_share_is_drawn_from_each_class():
    labels = torch.tensor([1.0] * 90 + [-1.0] * 10)
    for share, expected in ((0.2, [18, 2]), (0.001, [1, 1]), (0.999, [89, 9])):
        held = held_out_rows(share, labels)
        assert [int(held[:90].sum()), int(held[90:].sum())] == expected


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ((0.2, 0.15, 0.1), [3]),
        ((0.1, 0.15, 0.2), [-1]),
        ((0.2, 0.1, 0.2), []),
        ((0.2, 0.101, 0.1), []),  # The standard error is 0.003.
        ((0.3, 0.3, 0.3), [3]),  # No better than guessing.
    ],
)
def test_the_prices_go_on_only_beyond_an_end_that_is_clearly_best(errors, expected):
    labels, every = torch.tensor([1.0] * 7000 + [-1.0] * 3000), torch.ones(10_000)
    validation = Validation(None, labels, every.bool(), every, None, None, 1.0)
    assert validation._further(dict(enumerate(errors)), rises=True) == expected


@pytest.mark.parametrize("seed", range(5))
def test_the_shift_has_the_fewest_errors(seed):
    random = np.random.default_rng(seed)
    scores, labels = random.integers(-3, 4, 30) * 1.0, random.choice([-1.0, 1.0], 30)
    shift = float(best_shift(torch.tensor(1 - labels * scores), torch.tensor(labels)))
    errors = [(labels * (scores + b) <= 0).sum() for b in (shift, *np.arange(-3.5, 4))]
    assert errors[0] == min(errors)


@pytest.mark.parametrize("class_weight", [None, "auto"])
def test_a_class_too_rare_for_the_hinge_loss_is_still_found(class_weight):
    """P(y = 1) is 0.7 at the highest of 20 levels of a number, and else at most 0.15."""
    x = np.repeat(np.arange(20.0), 400)
    share = np.where(x == 19, 0.7, 0.15 - 0.005 * np.abs(x - 12))
    y = np.tile(np.arange(400), 20) < 400 * share
    result = problems.svm(x[:, None], y, validation=0.4, class_weight=class_weight)
    scores = x * float(result.x) + float(result.intercept)
    assert ((scores > 0) == (x == 19)).all() and "fewest errors" in result.message
    assert result.nonzeros == (1 - (2 * y - 1) * scores > 0.01).sum()
    ridge = float(result.x) ** 2 / (2 * len(y))
    assert result.objective == pytest.approx(ridge + result.rho * result.nonzeros)


@pytest.mark.parametrize(
    ("validation", "words"),
    [
        (0, "between 0 and 1"),
        (True, "between 0 and 1"),
        (float("nan"), "between 0 and 1"),
        ("0.1", "boolean mask"),
        ([0, 1], "boolean mask"),
        ((np.zeros((2, 1)), np.zeros(2)), "boolean mask"),
        ([True, False, False, False], "both classes among the held-out"),
        ([True, True, True, False], "both classes among the remaining"),
    ],
)
def test_bad_validation_is_refused(validation, words):
    with pytest.raises(ValueError, match=words):
        problems.svm([[0.0], [1], [2], [3]], [0, 0, 1, 1], validation=validation)


def test_a_fit_with_one_answer_says_so():
    X, y = noisy(300)
    with pytest.warns(UserWarning, match=r"commoner class for every row.* 86\.0%") as caught:
        problems.svm(X, y, 1e-6)
    assert caught[0].filename == __file__


def test_the_estimator_validates():
    estimators = pytest.importorskip("torch_l0pen.estimators")
    X, y = noisy(600)
    model = estimators.L0SVC(8 / 600, validation=0.2).fit(X, y)
    np.testing.assert_array_equal(model.coef_[0], problems.svm(X, y, 8 / 600, validation=0.2).x)
