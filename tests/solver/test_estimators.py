import numpy as np
import pytest

pytest.importorskip("sklearn")

from sklearn.datasets import load_iris  # noqa: E402
from sklearn.model_selection import GridSearchCV, GroupKFold  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import StandardScaler  # noqa: E402
from sklearn.utils.estimator_checks import parametrize_with_checks  # noqa: E402

from torch_l0pen.estimators import (  # noqa: E402
    L0SVC,
    L0DictionaryLearning,
    L0LogisticRegression,
    L0LogisticRegressionCV,
    L0Regression,
    L0RegressionCV,
)


@parametrize_with_checks(
    [
        *(L0LogisticRegression(), L0SVC(), L0DictionaryLearning(), L0Regression()),
        *(L0RegressionCV(2, cv=2), L0LogisticRegressionCV(2, cv=2)),
    ]
)
@pytest.mark.slow
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("steps", [[L0SVC()], [L0DictionaryLearning(4), L0LogisticRegression()]])
def test_grid_search_with_three_named_classes(steps):
    iris = load_iris()
    pipeline = make_pipeline(StandardScaler(), *steps)
    grid = {f"{pipeline.steps[-1][0]}__rho": [1e-6 if len(steps) == 1 else 10, 0.01]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(iris.data, iris.target_names[iris.target])
    assert list(search.best_params_.values()) == [0.01] and search.best_score_ > 0.8
    assert search.predict(iris.data[:1]) == ["setosa"]


def planted(count, rows=300, columns=40):
    pandas, random = pytest.importorskip("pandas"), np.random.default_rng(0)
    X = pandas.DataFrame(random.normal(size=(rows, columns))).add_prefix("c")
    return X, 2 * X.iloc[:, :count].sum(axis=1) + random.normal(size=rows)


@pytest.mark.parametrize("count", [0, 3, 22])
@pytest.mark.slow
def test_cross_validation_finds_the_true_size(count):
    X, y = planted(count)
    fit = L0RegressionCV().fit(X, y)
    assert fit.nonzeros_ == count and list(fit.selected_features_) == list(X.columns[:count])
    assert fit.losses_.shape == (len(fit.sizes_), 5)
    assert fit.losses_[count].mean() == pytest.approx(1, abs=0.25)  # The variance of the noise.


@pytest.mark.slow
def test_classes_by_cross_validation_with_a_feature_that_stays():
    X, y = planted(3)
    fit = L0LogisticRegressionCV(8, keep=["c30"]).fit(X, np.where(y > 0, "up", "down"))
    assert list(fit.selected_features_) == ["c0", "c1", "c2", "c30"] and fit.sizes_[0] == 1
    with pytest.raises(ValueError, match="'age', which is not a column"):
        L0Regression(keep="age").fit(X, y)


@pytest.mark.parametrize("class_weight", ["balanced", {False: 1, True: 9}])
def test_class_weights_match_scikit_learns(class_weight):
    from sklearn.linear_model import LogisticRegression

    X, y = planted(2, columns=2)
    ours = L0LogisticRegression(nonzeros=2, l2=0, class_weight=class_weight).fit(X, y > 3)
    theirs = LogisticRegression(C=1e12, class_weight=class_weight, tol=1e-10).fit(X, y > 3)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-4)


def events(rows, intercept, slopes):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, len(slopes)))
    return X, intercept + X @ slopes > random.logistic(size=rows)


@pytest.mark.parametrize(
    "model", [L0LogisticRegression(), L0LogisticRegressionCV(2, cv=2), L0SVC()]
)
def test_defaults_do_not_depend_on_units(model):
    (X, y), units = events(400, 0, [2, 1, 0]), np.array([0.01, 1, 1000])
    expected = model.fit(X, y).coef_.copy()
    np.testing.assert_allclose(model.fit(X * units, y).coef_ * units, expected, rtol=1e-4)
    assert expected[0, 0] > expected[0, 1] > 0


@pytest.mark.filterwarnings("error")
def test_a_rare_class_gets_its_predictor_and_no_noise():
    assert L0LogisticRegression().fit(*events(8000, -5.3, [0, 1.2, 0])).support_.tolist() == [1]
    X, y = events(5000, -4, [0, 0, 0])
    assert L0LogisticRegression().fit(X, y).predict_proba(X)[:, 1] == pytest.approx(y.mean())


def test_svm_finds_a_plane_for_a_rare_class():
    X, y = events(2000, -6, [2.7, 0])
    assert L0SVC().fit(X, y).score(X, y) > 1.002 - y.mean()
    X, y = np.repeat([0.0, 1, 0, 1], [80, 15, 1, 4])[:, None], np.arange(100) >= 95
    with pytest.warns(UserWarning, match="both classes now count the same"):
        fit = L0SVC().fit(X, y)
    # The margin spans the gap, at a c of 2 over the scale of 0.9. 15 and 1 rows are violations.
    assert fit.predict([[0], [1]]).tolist() == [False, True]
    assert fit.objective_ == pytest.approx((1.8**2 / 2 + 15 * 50 / 95 + 50 / 5) / 100, rel=0.01)


@pytest.mark.parametrize("cv", [3, GroupKFold(3)])
def test_groups_keep_copies_of_a_row_from_flattering_noise(cv):
    X, y = planted(0, rows=15, columns=10)
    groups = np.random.default_rng(0).permutation(np.arange(90) // 6)
    X, y = X.iloc[groups], y.iloc[groups]
    assert L0RegressionCV(8, cv=cv).fit(X, y, groups=groups).nonzeros_ <= 1
    assert L0RegressionCV(8, cv=3).fit(X, y).nonzeros_ >= 5


def test_the_chosen_features_reach_the_next_step_of_a_pipeline():
    X, _ = planted(0, columns=6)
    pipeline = make_pipeline(L0Regression(nonzeros=3), StandardScaler()).set_output(
        transform="pandas"
    )
    assert list(pipeline.fit_transform(X, 5 * X.c0 + 2 * X.c2 + 0.4 * X.c5)) == ["c0", "c2", "c5"]


def test_svc_takes_a_weight_for_each_class():
    """A quarter of the rows is rare, so "balanced" means 2 for those and 2/3 for the others."""
    X = np.random.default_rng(0).normal(size=(80, 3))
    y = np.where((X[:, 0] + X[::-1, 1]).argsort().argsort() < 20, "rare", "usual")
    given = L0SVC(class_weight={"rare": 2, "usual": 2 / 3}).fit(X, y)
    np.testing.assert_allclose(given.coef_, L0SVC(class_weight="balanced").fit(X, y).coef_, 1e-3)
    with pytest.raises(ValueError, match="positive weight"):
        L0SVC(class_weight={"rare": 0}).fit(X, y)
