"""TEMPORARY."""

from typing import Any


def fit_of(results: Any) -> Any:
    return results.description.fit
