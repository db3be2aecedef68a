"""Stepping, checked against quadrature. A regret that rests on a failed check is withheld.

The runs of each learner, horizon and grid point are pooled.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from safelqr_jax.problem.checks import spell

FAILED = "failed_self_checks"
"""The attribute that says why, a line for each."""


def beyond_chance(gap: Any, expected: Any, variance: Any) -> Any:
    """Whether a total cost is further from its expectation than chance would take it.

    Seven standard deviations do for a long sum. The second term covers the heavy tail of a short
    one, in which a single excursion against a saturated actuator can outweigh all else.
    """
    return abs(gap) > 7 * np.sqrt(variance) + 80 * variance / expected + 1e-5 * expected


def failures(result: xr.Dataset) -> Iterator[tuple[str, list[tuple[str, tuple[int, ...]]]]]:
    """A sentence for each, and what it spoils: variables, and indices of their first dimensions."""
    regrets = [str(name) for name in result.data_vars if "regret" in str(name)]
    checks = []
    if "baseline_spread" in result:
        gap = (result["regret"] - result["paired_regret"]).where(result["baseline_escape"] == 0)
        expected = result["baseline_cost"] * result["horizon"].astype(float)
        spoilt = [name for name in regrets if name in ("regret", "regret_randomness")]
        shares = _pooled(gap, expected, result["baseline_spread"])
        checks.append((shares, spoilt, "the stepped baseline", "`regret` is void there."))
    if "sample_cost" in result:
        expected = result["sample_expected"]
        shares = _pooled(result["sample_cost"] - expected, expected, result["sample_spread"])
        verdict = "The regrets are void there. Turn fast-forward off."
        checks.append((shares, regrets, "a stepped sample of a skipped epoch", verdict))
    for shares, spoilt, subject, verdict in checks:
        if (worst := shares[abs(shares).argmax(...)]) != 0:
            text = (
                f"Self-check failed: {subject} cost {abs(float(worst)):.2%} "
                f"{'more' if worst > 0 else 'less'} than quadrature expects at "
                f"T = {spell(worst['horizon'].item())}, which is beyond sampling error. {verdict}"
            )
            failed = shares.transpose(*result["paired_regret"].dims, missing_dims="ignore").values
            yield text, [(name, tuple(index)) for name in spoilt for index in np.argwhere(failed)]


def withhold(found: list[Any], store: Any) -> None:
    """Writes NaN for these `failures`, and says why, in a dataset or in an open HDF5 file."""
    for _, places in found:
        for name, index in places:
            store[name][index] = np.nan
    if found:
        store.attrs[FAILED] = "\n".join(text for text, _ in found)


def _pooled(gap: xr.DataArray, expected: xr.DataArray, spread: xr.DataArray) -> xr.DataArray:
    """By what share stepping cost more than expected, or 0 if that is within chance."""
    counted = np.isfinite(gap) & np.isfinite(expected)
    gap, expected, variance = (
        each.where(counted, 0).sum("run") for each in (gap, expected, spread**2)
    )
    return (gap / expected).where(beyond_chance(gap, expected, variance), 0).fillna(0)
