"""`l0pen portfolio`: section 7.1."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_l0pen import problems
from torch_l0pen.checks import check_positive
from torch_l0pen.recipes.base import Metrics
from torch_l0pen.recipes.classification import FileRecipe
from torch_l0pen.recipes.data.markets import Market, read_instance, read_returns
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.fitted import FittedModel
from torch_l0pen.recipes.output import Output
from torch_l0pen.report import table


@dataclass
class Portfolio(FileRecipe):
    """xᵀQx + ρ‖x‖₀, fully invested, with a least return and no short sales.

    Args:
        rho: the price of an asset; by default 1 for the paper's instances, and otherwise 2% of
            the variance of the equally weighted portfolio.
        min_return: by default the instance's, or the mean return of all assets.
        upper: the largest share of one asset; by default the instance's, or 1.
        risk_scale: a factor on Q.
        instances: a pattern for the instances to solve, if --data is a folder.
    """

    rho: float | None = None
    min_return: float | None = None
    upper: float | None = None
    risk_scale: float = 1.0
    instances: str | None = None

    def run(self, output: Output) -> Metrics:
        check_positive(risk_scale=self.risk_scale)
        markets, held_out = self._read()
        with self.solver_options() as options:
            solved = [self._solve(market, options) for market in markets]
        if len(markets) > 1:
            return self._compare([metrics for metrics, _ in solved], output)

        (metrics, x), names = solved[0], markets[0].assets
        held = np.argsort(-x, kind="stable")[: metrics["nonzeros"]]
        assets, shares, size = [names[index] for index in held], x[held].tolist(), len(held)
        model = FittedModel("portfolio", assets, [0] * size, [1] * size, [shares], [0], [], None)
        if self.test:
            held_out = read_returns(self.test, self.dialect, assets=assets)
        if held_out is not None:
            returns = model.scores(held_out)
            metrics |= {"test_return": float(returns.mean()), "test_variance": float(returns.var())}
        output.json("model.json", model.to_json())
        output.csv("weights.csv", ["asset", "share"], zip(assets, shares, strict=True))
        with output.figure("portfolio.png", 6, 1.2 + 0.2 * min(size, 100)) as figure:
            axis = figure.subplots()
            axis.barh([name[:40] for name in assets[:100]][::-1], shares[:100][::-1])
            axis.set(xlabel="share of the budget", title=f"{size} of {len(names)} assets")
            axis.margins(y=0.01)
        self.say(
            table(
                ["asset", "share"], [[a, f"{s:.2%}"] for a, s in zip(assets, shares, strict=True)]
            )
        )
        self.say_metrics(metrics)
        return metrics | {"assets": assets, "shares": shares}

    def _solve(self, market: Market, options: dict[str, Any]) -> tuple[Metrics, np.ndarray]:
        Q = market.Q * self.risk_scale
        rho = _first(self.rho, market.rho, 0.02 * max(Q.mean(), 1e-3 * Q.diagonal().mean()) or 1.0)
        floor = float(_first(self.min_return, market.min_return, market.mu.mean()))
        upper, start = _first(self.upper, market.upper, 1.0), time.perf_counter()
        result = problems.portfolio(self.tensor(Q), market.mu, floor, upper, rho, **options)
        if result.status == "infeasible":
            raise ValueError(f"{market.name}: {result.message}")
        x = result.x.cpu().numpy()
        return {
            "instance": market.name,
            "objective": result.objective,
            "unpolished_objective": result.unpolished_objective,
            "nonzeros": result.nonzeros,
            "rho": float(rho),
            "variance": float(x @ market.Q @ x),
            "return": float(market.mu @ x),
            "min_return": floor,
            "violation": result.violation,
            "converged": result.converged,
            "seconds": time.perf_counter() - start,
        }, x

    def _read(self) -> tuple[list[Market], Samples | None]:
        path = self.data_folder
        if self.data is None and self.instances is None:
            returns = self._example()
        elif path.is_dir():
            files = sorted(path.rglob(f"{self.instances or '*'}.mat"))
            markets = [market for file in files if (market := read_instance(file))]
            if not markets:
                raise FileNotFoundError(
                    f"there are no instances {self.instances or '*'}.mat in {path}"
                )
            return markets, None
        elif market := read_instance(path):
            if self.split:
                raise ValueError(f"--split needs a table of returns, and {path} is not one")
            return [market], None
        else:
            returns = read_returns(path, self.dialect, self.ignore)
        if not self.split:
            return [Market.of(returns)], None
        cut = min(round(len(returns.X) * (1 - self.split)), len(returns.X) - 1)  # The last rows.
        return [Market.of(replace(returns, X=returns.X[:cut]))], replace(returns, X=returns.X[cut:])

    def _example(self) -> Samples:
        note("no --data, so this uses 500 generated returns of 40 assets")
        random = np.random.default_rng(self.seed)
        common = random.normal(0, 0.006, (500, 3)) @ random.uniform(0, 1, (3, 40))
        own = random.normal(random.uniform(0, 0.001, 40), random.uniform(0.01, 0.03, 40), (500, 40))
        return Samples("the example", common + own, [f"asset {i + 1}" for i in range(40)], None)

    def _compare(self, runs: list[Metrics], output: Output) -> Metrics:
        """Figure 1: the objective of each instance."""
        columns = ["instance", "objective", "unpolished_objective", "nonzeros", "seconds"]
        rows = [[run[column] for column in columns] for run in runs]
        output.csv("instances.csv", columns, rows)
        self.say(
            table(
                columns,
                [
                    [row[0], *(f"{value:.8g}" for value in row[1:4]), f"{row[4]:.2f}"]
                    for row in rows
                ],
            )
        )
        with output.figure("objectives.png", 9, 4) as figure:
            axis = figure.subplots()
            names = [run["instance"] for run in runs]
            axis.plot(
                names, [run["unpolished_objective"] for run in runs], "o", label="penalty method"
            )
            if self.polish:
                axis.plot(
                    names, [run["objective"] for run in runs], "x", label="after local search"
                )
            axis.set(ylabel="objective", title="Sparse portfolios")
            axis.tick_params("x", rotation=90)
            axis.legend()
        metrics = {name: float(np.mean([run[name] for run in runs])) for name in columns[1:]}
        metrics["converged"] = all(run["converged"] for run in runs)
        self.say_metrics(metrics)
        return metrics | {"instances": runs}


def _first(*values: Any) -> Any:
    return next(value for value in values if value is not None)
