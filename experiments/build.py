"""Rebuilds docs/figures and the marked tables in docs/. Name some to run only those."""

import importlib
import re
import sys
import time
from pathlib import Path

from safelqr_jax.cache import use_compilation_cache

DOCS = Path(__file__).parent.parent / "docs"
EXPERIMENTS = (
    "theorems",
    "exploration",
    "safety",
    "sources",
    "baselines",
    "safe_baselines",
    "learners",
    "assumptions",
    "accuracy",
    "sampled_accuracy",
    "plants",
    "matrices",
    "optimal",
    "standard_plants",
    "tracking_mpc",
    "against_mpc",
    "published",
    "demo",
)


def place_table(name: str, rows: list[dict[str, str]]) -> None:
    """Replaces whatever stands between the table's two markers."""
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    opening, closing = f"<!-- table: {name} -->\n", "<!-- end -->"
    pattern = re.compile(f"{opening}.*?{closing}", re.DOTALL)
    print(f"{opening}\n{table}")
    for page in DOCS.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if opening in text:
            page.write_text(pattern.sub(lambda _: f"{opening}\n{table}\n{closing}", text), "utf-8")


if __name__ == "__main__":
    use_compilation_cache()
    (DOCS / "figures").mkdir(exist_ok=True)
    for experiment in sys.argv[1:] or EXPERIMENTS:
        start = time.perf_counter()
        figure, tables = importlib.import_module(experiment).run()
        if figure is not None:
            figure.savefig(DOCS / "figures" / f"{experiment}.png", dpi=100)
        for title, content in tables.items():
            place_table(title, content)
        print(f"{experiment}: {time.perf_counter() - start:.0f} s\n", flush=True)
