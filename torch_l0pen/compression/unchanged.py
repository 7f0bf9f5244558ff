"""The method for `vocabulary=` as the only target, which leaves all layers as they are."""

from __future__ import annotations

from typing import Any

from torch_l0pen.compression.job import Job, Method, Subject


class Unchanged(Method):
    """A method that prunes nothing. It serves as its own ranking, whose plan is None."""

    def __init__(self) -> None:
        self.losing, self.changing, self.budget = set(), set(), None

    def needs_survey(self, subject: Subject) -> bool:
        return False

    def rank(self, job: Job) -> Unchanged:
        return self

    def plan(self, budget: Any) -> None:
        return None
