import pytest

pytest.importorskip("sklearn")

from sklearn.datasets import load_iris  # noqa: E402
from sklearn.model_selection import GridSearchCV  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import StandardScaler  # noqa: E402
from sklearn.utils.estimator_checks import parametrize_with_checks  # noqa: E402

from torch_l0pen.estimators import L0SVC, L0DictionaryLearning, L0LogisticRegression  # noqa: E402


@parametrize_with_checks([L0LogisticRegression(), L0SVC(), L0DictionaryLearning()])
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
