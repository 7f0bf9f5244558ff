"""`l0pen portfolio`: section 7.1."""

from __future__ import annotations

import contextlib
import time
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_l0pen import problems
from torch_l0pen.recipes.base import FileRecipe, Metrics
from torch_l0pen.recipes.data import public
from torch_l0pen.recipes.data.columns import Column
from torch_l0pen.recipes.data.markets import Market, read_instance
from torch_l0pen.recipes.data.matching import Needs
from torch_l0pen.recipes.data.returns import Values, read_returns
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper._sectors import read_sectors, sector_limits
from torch_l0pen.recipes.paper.fitted import FittedModel
from torch_l0pen.utils.checks import check_positive
from torch_l0pen.utils.text import first_few, table


@dataclass
class Portfolio(FileRecipe):
    """Choose a portfolio of few assets.

    It minimises the variance xᵀQx + ρ‖x‖₀ over shares x that add up to 1 and reach a least return.
    ‖x‖₀ counts the assets that are held, and ρ is the price of each.

    Example:
        l0pen portfolio --data prices.csv --nonzeros 10

    Args:
        rho: the price of an asset; by default 1 for the paper's instances, and otherwise 2% of the
            variance of the equally weighted portfolio. With --nonzeros or --min-position, 0.
        min_return: the least expected return for each period; by default the mean return of all
            assets, or that of the paper's instance.
        upper: the largest share of one asset; by default the instance's, or 1.
        risk_scale: a factor on the covariance matrix Q.
        instances: a pattern for the instances to solve, if --data is a folder.
        nonzeros: hold at most this many assets.
        min_position: the least share of each asset that is held, such as 0.02.
        values: what the table holds, if that cannot be told from its numbers.
        lower: the lowest share of one asset; below 0 it allows short positions.
        max_short: the most that all short positions may add up to, such as 0.3.
        sectors: a table of two columns: each asset, and its sector.
        sector_limit: the largest share of a sector: 0.3 for every sector, Energy=0.1 for one, or
            Energy=0.05:0.2 for a least share too. Repeat the flag for more.
        data: a table of prices or returns with a column for each asset, or a folder of the paper's
            instances. Without it, a small built-in market is used.
        device: the device. The solver itself always runs on the CPU, in float64.
        split: the share of the periods, the latest ones, to hold out and score on. The saved
            shares then ignore those periods.
    """

    rho: float | None = None
    min_return: float | None = None
    upper: float | None = None
    risk_scale: float = 1.0
    instances: str | None = None
    _: KW_ONLY
    nonzeros: int | None = None
    min_position: float = 0.0
    values: Values | None = None
    lower: float | None = None
    max_short: float | None = None
    sectors: Path | None = None
    sector_limit: list[str | float] = field(default_factory=list)

    def run(self, output: Output) -> Metrics:
        check_positive(risk_scale=self.risk_scale)
        markets, held_out = self._read()
        with self.solver_options() as options:
            solved = [self._solve(market, options) for market in markets]
        if len(markets) > 1:
            return self._compare([metrics for metrics, _ in solved], output)

        (metrics, x), market = solved[0], markets[0]
        held = np.argsort(np.where(x == 0, np.inf, -x), kind="stable")[: metrics["nonzeros"]]
        assets, shares, size = [market.assets[i] for i in held], x[held].tolist(), len(held)
        model = FittedModel("portfolio", assets, [0] * size, [1] * size, [shares], [0], [], None)
        everyone = [
            Column(a, fill=mean) for a, mean in zip(market.assets, market.mu.tolist(), strict=True)
        ]
        model.columns, model.source = [everyone[i] for i in held], self._origin
        equal = np.full(len(x), 1 / len(x))
        figures = {
            "this portfolio": (metrics["return"], metrics["variance"]),
            "equal shares of all": (market.mu.mean(), market.variance(equal)),
        }
        if self.test:
            held_out = self._read_test(self.test, model.needs, everyone)
        if held_out is not None:
            held_out = held_out.filled(everyone)
            earned, plain = model.scores(held_out)[:, 0], held_out.X.mean(1)
            for name, returns in (("test", earned), ("test_baseline", plain)):
                metrics |= {
                    f"{name}_return": float(returns.mean()),
                    f"{name}_variance": float(returns.var()),
                }
            figures[f"this portfolio, on {len(earned)} held-out rows"] = earned.mean(), earned.var()
            figures[f"equal shares of {held_out.X.shape[1]}, on those rows"] = (
                plain.mean(),
                plain.var(),
            )
        output.json("model.json", model.to_json())
        output.csv("weights.csv", ["asset", "share"], zip(assets, shares, strict=True))
        _draw(assets, shares, len(x), output)
        self.say(f"{size} of {len(x)} assets:\n")
        self.say(
            table(
                ["asset", "share"], [[a, f"{s:.2%}"] for a, s in zip(assets, shares, strict=True)]
            )
        )
        if self.sectors:
            sectors = np.array(read_sectors(self.sectors, market.assets, self.encoding))
            totals = {
                name: float(x[sectors == name].sum()) for name in sorted(set(sectors.tolist()))
            }
            metrics["sector_shares"] = totals
            self.say(
                "\n" + table(["sector", "share"], [[n, f"{s:.2%}"] for n, s in totals.items()])
            )
        rows = [
            [name, f"{mean:.4g}", f"{max(risk, 0) ** 0.5:.4g}"]
            for name, (mean, risk) in figures.items()
        ]
        self.say("\n" + table(["per period", "mean return", "standard deviation"], rows))
        if held_out is None and market.returns is not None:
            self.say("These are the rows it was fitted on; --split 0.25 holds out the latest.")
        self.say_metrics(metrics)
        return metrics | {"assets": assets, "shares": shares}

    def _read_test(self, path: Path, needs: Needs, everyone: list[Column]) -> Samples:
        """Read the test returns of all assets, or only of the held ones if the file lacks others.

        The baseline of equal shares needs all assets.
        """
        with contextlib.suppress(ValueError):
            return read_returns(
                path, self.dialect, (), replace(needs, columns=everyone), self.values
            )
        return read_returns(path, self.dialect, (), needs, self.values)

    def _solve(self, market: Market, options: dict[str, Any]) -> tuple[Metrics, np.ndarray]:
        equal = market.variance(np.full(len(market.mu), 1 / len(market.mu)))
        usual = 0.02 * self.risk_scale * max(equal, 1e-3 * market.variances().mean()) or 1.0
        limited = self.nonzeros is not None or self.min_position
        rho = _first(self.rho, 0.0 if limited else market.rho, usual)
        floor = float(_first(self.min_return, market.min_return, market.mu.mean()))
        if self.min_return is None and market.min_return is None:
            note("asked for the mean return of all assets; ask for another with --min-return")
        upper, start = _first(self.upper, market.upper, 1.0), time.perf_counter()
        options = options | {"nonzeros": self.nonzeros, "min_position": self.min_position}
        options |= {"lower": self.lower, "max_short": self.max_short}
        if self.sectors:
            options["sectors"] = read_sectors(self.sectors, market.assets, self.encoding)
            options["sector_limits"] = sector_limits(self.sector_limit, options["sectors"]) or None
        elif self.sector_limit:
            raise ValueError("--sector-limit needs --sectors, a table of each asset's sector")
        if market.returns is not None:
            options["returns"] = self.tensor(market.returns * self.risk_scale**0.5)
        Q = None if market.Q is None else self.tensor(market.Q * self.risk_scale)
        result = problems.portfolio(Q, market.mu, floor, upper, rho, **options)
        if result.status == "infeasible":
            raise ValueError(f"{market.name}: {result.message}")
        if not result.converged:
            note(f"{market.name}: not converged: {result.message}")
        x = result.x.cpu().numpy()
        self.courses[market.name] = result.history
        return {
            "instance": market.name,
            "objective": result.objective,
            "unpolished_objective": result.unpolished_objective,
            "nonzeros": result.nonzeros,
            "rho": float(rho),
            "variance": market.variance(x),
            "return": float(market.mu @ x),
            "min_return": floor,
            "violation": result.violation,
            "converged": result.converged,
            "seconds": time.perf_counter() - start,
        }, x

    def _read(self) -> tuple[list[Market], Samples | None]:
        path, self._origin = self.data_folder, None
        if self.data is None and self.instances is None:
            self.refuse("without --data", *(() if self.test else self.TABLE_FLAGS), "ignore")
            returns = self._example()
        elif path.is_dir() or self.instances and not path.exists():
            self.refuse("on instances", *self.TABLE_FLAGS, "ignore", "values", "split")
            if self.instances:
                path = public.portfolios(path, download=self.download)
            pattern = self.instances or "*"
            files = sorted(path.rglob(f"{pattern}.mat"))
            markets = [market for file in files if (market := read_instance(file))]
            stems = {file.stem for file in (*files, *path.rglob(f"{pattern}.bds"))}
            if lacking := sorted(stems - {market.name for market in markets}):
                note(f"incomplete data: left out {first_few(lacking)}, which lack .mat or .bds")
            if not markets:
                raise FileNotFoundError(f"there are no instances {pattern}.mat in {path}")
            if markets[1:]:
                self.refuse("on several instances", "test")
            return markets, None
        elif market := read_instance(path):
            if self.split:
                raise ValueError(f"--split needs a table of returns, and {path} is not one")
            self.refuse("on one instance", "instances", "ignore")
            return [market], None
        else:
            self.refuse("on a table", "instances")
            returns = read_returns(path, self.dialect, self.ignore, values=self.values)
        self._origin = returns.origin
        if not self.split:
            return [Market.of(returns)], None
        cut = min(round(len(returns.X) * (1 - self.split)), len(returns.X) - 1)  # The last rows.
        return [Market.of(replace(returns, X=returns.X[:cut]))], replace(returns, X=returns.X[cut:])

    def _example(self) -> Samples:
        note("no --data, so this uses 500 generated returns of 40 assets")
        random = np.random.default_rng(self.seed)
        common = random.normal(0, 0.006, (500, 3)) @ random.uniform(0, 1, (3, 40))
        specific = random.normal(
            random.uniform(0, 0.001, 40), random.uniform(0.01, 0.03, 40), (500, 40)
        )
        return Samples(
            "the example", common + specific, [f"asset {i + 1}" for i in range(40)], None
        )

    def _compare(self, runs: list[Metrics], output: Output) -> Metrics:
        """Report on several instances, and plot each one's objective as in the paper's Figure 1."""
        columns = ["instance", "objective", "unpolished_objective", "nonzeros", "seconds"]
        rows = [[run[column] for column in columns] for run in runs]
        output.csv("instances.csv", columns, rows)
        shown = columns if self.verbose else ["instance", "objective", "nonzeros"]
        cells = [[run["instance"], *(f"{run[name]:.7g}" for name in shown[1:])] for run in runs]
        self.say(table([name.replace("nonzeros", "assets") for name in shown], cells))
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
            axis.set(xlabel="instance", ylabel="xᵀQx + ρ‖x‖₀", title="Objectives; lower is better")
            axis.tick_params("x", rotation=90)
            axis.legend()
        metrics = {name: float(np.mean([run[name] for run in runs])) for name in columns[1:]}
        metrics["converged"] = all(run["converged"] for run in runs)
        self.say(f"\nThe mean objective of {len(runs)} instances is {metrics['objective']:.7g}.")
        self.say_metrics(metrics)
        return metrics | {"instances": runs}


def _draw(assets: list[str], shares: list[float], total: int, output: Output) -> None:
    assets, percent, size = assets[:100], [100 * share for share in shares[:100]], len(assets)
    with output.figure("portfolio.png", 6.4, 1.8 + 0.22 * len(assets)) as figure:
        axis = figure.subplots()
        axis.bar_label(axis.barh(range(len(assets)), percent, label="this portfolio"), fmt=" %.1f")
        axis.axvline(100 / total, color="grey", linestyle=":", label="equal shares of all")
        axis.set_yticks(range(len(assets)), [name[:40] for name in assets])
        axis.margins(x=0.15)
        axis.set(ylim=(len(assets) - 0.4, -0.6))
        axis.set(
            xlabel="share of the budget (%)", ylabel="asset", title=f"{size} of {total} assets"
        )
        figure.legend(loc="outside lower center", ncols=2)


def _first(*values: Any) -> Any:
    return next(value for value in values if value is not None)
