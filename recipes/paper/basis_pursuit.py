"""`l0pen basis-pursuit`: section 7.2."""

from __future__ import annotations

import time
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_l0pen import problems
from torch_l0pen.recipes.base import Metrics, SolverRecipe
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.output import Output
from torch_l0pen.utils.checks import check_count, check_positive
from torch_l0pen.utils.text import table

Instance = tuple[np.ndarray, np.ndarray, float, np.ndarray | None]


@dataclass
class BasisPursuit(SolverRecipe):
    """Recover a sparse nonnegative signal x from noisy measurements b = Ax + r.

    It finds the x ≥ 0 with the fewest nonzeros for which ‖Ax − b‖² ≤ ε.

    Example:
        l0pen basis-pursuit --data measurements.npz --epsilon 0.5

    Args:
        instances: how many instances to generate.
        rows: the rows of a generated A, whose entries are drawn from 0 to 99.
        columns: the columns of a generated A.
        support: the nonzeros of a generated signal, which are drawn from [0, 1].
        noise: the variance of the generated noise r.
        epsilon: ε, the squared error that is allowed. --data needs it; otherwise it is 1.1‖r‖².
        data: an .npz file with the arrays A and b. Without it, instances are generated as in the
            paper.
        device: the device. The solver itself always runs on the CPU, in float64.
    """

    instances: int = 10
    rows: int = 128
    columns: int = 512
    support: int = 16
    noise: float = 0.5
    epsilon: float | None = None

    def generate(self, number: int) -> Instance:
        random = np.random.default_rng([self.seed, number])
        A, signal = random.integers(0, 100, (self.rows, self.columns)), np.zeros(self.columns)
        signal[random.choice(self.columns, self.support, replace=False)] = random.random(
            self.support
        )
        r = random.normal(0, self.noise**0.5, self.rows)
        return A, A @ signal + r, self.epsilon or 1.1 * float(r @ r), signal

    def run(self, output: Output) -> Metrics:
        check_count(
            instances=self.instances, rows=self.rows, columns=self.columns, support=self.support
        )
        check_positive(noise=self.noise, epsilon=self.epsilon)
        from_file = self.data is not None and not self.data.is_dir()
        if from_file:
            self.refuse("with --data", "instances", "rows", "columns", "support", "noise")
        elif self.data is not None:
            note("--data is a folder and not an .npz file, so the instances are generated")
        instances = (
            [self._read(self.data_folder)]
            if from_file
            else map(self.generate, range(self.instances))
        )
        runs: list[Metrics] = []
        start = time.perf_counter()
        with self.solver_options() as options:
            for A, b, epsilon, signal in instances:
                result = problems.basis_pursuit(self.tensor(A), b, epsilon, **options)
                if result.status == "infeasible":
                    raise ValueError(result.message)
                x = result.x.cpu().numpy()
                self.courses[f"instance {len(runs) + 1}"] = result.history
                runs.append(
                    {
                        "nonzeros": result.nonzeros,
                        "unpolished_nonzeros": int(result.unpolished_objective),
                        "error": None if signal is None else float(np.linalg.norm(x - signal)),
                        "feasible": result.violation == 0,
                    }
                )
        counts = [run["nonzeros"] for run in runs]
        metrics: Metrics = {
            "objective": float(np.mean(counts)),
            "nonzeros": max(counts),
            "unpolished_nonzeros": max(run["unpolished_nonzeros"] for run in runs),
            "feasible": all(run["feasible"] for run in runs),
            "seconds": time.perf_counter() - start,
        }
        if from_file:
            output.csv(
                "solution.csv", ["index", "value"], ((i, x[i].item()) for i in x.nonzero()[0])
            )
            _draw_solution(x, output)
            rows = [[str(i), f"{x[i]:.6g}"] for i in x.nonzero()[0][:40]]
            self.say(f"{counts[0]} of {len(x)} entries are not zero:\n")
            self.say(table(["index", "value"], rows))
            squares = np.square(A @ x - b).sum()
            self.say(f"\nThe squared error is {squares:.4g}, of {epsilon:.4g} allowed.")
        else:
            metrics["mean_error"] = sum(run["error"] for run in runs) / len(runs)
            self._draw(runs, output)
            self.say(
                f"Recovered {len(runs)} signals that have {self.support} nonzeros, with "
                f"at most {max(counts)} each. The mean distance to the true signal is "
                f"{metrics['mean_error']:.3g}."
            )
        if not metrics["feasible"]:
            note("a solution has a squared error above epsilon")
        self.say_metrics(metrics)
        return metrics | {"instances": runs}

    def _read(self, path: Path) -> Instance:
        try:
            with np.load(path, allow_pickle=False) as file:
                A, b = file["A"].astype(float), file["b"].astype(float)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{path} is not an .npz file with arrays A and b") from None
        if self.epsilon is None:
            raise ValueError("--epsilon is needed with --data")
        return A, b, self.epsilon, None

    def _draw(self, runs: list[Metrics], output: Output) -> None:
        """Draw the paper's Figure 2: each instance's error and number of nonzeros."""
        with output.figure("recovery.png", 9, 3.4) as figure:
            left, right = figure.subplots(1, 2)
            left.plot([run["error"] for run in runs], ".", label="solution")
            left.set(xlabel="instance", ylabel="distance to the true signal", title="Error")
            left.set_ylim(0, 1.1 * left.get_ylim()[1])
            left.locator_params("x", integer=True)
            left.legend()
            right.axhline(self.support, color="grey", label="true signal")
            right.plot([run["nonzeros"] for run in runs], ".", label="solution")
            right.set(xlabel="instance", ylabel="nonzeros", ylim=(0, right.get_ylim()[1] + 2))
            right.set_title("Sparsity")
            figure.suptitle(f"Recovering {self.columns} entries from {self.rows} measurements")
            right.locator_params(integer=True)
            right.legend()


def _draw_solution(x: np.ndarray, output: Output) -> None:
    with output.figure("solution.png", 7, 3.4) as figure:
        axis, found = figure.subplots(), x.nonzero()[0]
        axis.vlines(found, 0, x[found])
        axis.plot(found, x[found], "o", label="an entry that is not zero")
        axis.set(xlabel="index", ylabel="value", xlim=(-1, len(x)), ylim=(0, None))
        axis.set_title(f"The solution: {len(found)} of {len(x)} entries")
        axis.legend()
