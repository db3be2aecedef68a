"""What `check` returns."""

import dataclasses
from typing import Any

SAFE_CONTROL = "A safe control exists"


@dataclasses.dataclass(frozen=True)
class Finding:
    """One verdict. `holds` is None for an estimate, which cannot prove an assumption."""

    title: str
    holds: bool | None
    text: str
    numbers: dict[str, Any]

    @property
    def verdict(self) -> str:
        if self.numbers.get("only_on_paper"):
            return "holds only on paper"
        return {True: "holds", False: "fails", None: "estimate"}[self.holds]


@dataclasses.dataclass(frozen=True)
class Check:
    """`findings` has the keys "1", "2", "3", "7", "8", "9" and "control".

    `theorem` is 1 for Õ(√T), 2 for Õ(T^(2/3)) alone, and None when neither applies.
    With several states the keys are "1" and "control", and `theorem` is None.
    Doubts add the key "doubts", declared errors "errors", targets "targets", and a start or a
    simulated plant that voids the guarantee "broken". None of those leaves a theorem.
    """

    findings: dict[str, Finding]
    theorem: int | None
    conclusion: str

    def __str__(self) -> str:
        lines = [f"{each.title}: {each.verdict}. {each.text}" for each in self.findings.values()]
        return "\n".join([*lines, self.conclusion])
