"""The types of the public functions' arguments, and of the options that they pass on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

from extremofit._core import Interval
from extremofit.extremogram import Correction, Levels, MarginKind, Normalize, SeasonLabels, Tail
from extremofit.io import FieldOptions
from extremofit.models import Params

if TYPE_CHECKING:
    from datetime import date, timedelta

    import numpy as np
    import pandas as pd
    from numpy.typing import ArrayLike

    from extremofit._core import PathLike
    from extremofit.margins import Margins


class Geometry(Protocol):
    """A shape of shapely, geopandas or their like."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


# Counting
Lags: TypeAlias = "ArrayLike"

# Fitting
Weights: TypeAlias = (
    "Literal['fitted', 'extremogram', 'identity', 'exponential', 'optimal']"
    " | ArrayLike | Callable[[pd.Series], ArrayLike]"
)
LevelWeights: TypeAlias = "Literal['precise', 'equal', 'rare', 'rarest'] | ArrayLike"
CovType: TypeAlias = Literal["auto", "sandwich", "subsampling", "bootstrap"]
Columns: TypeAlias = str | int | Sequence[str | int]
Functions: TypeAlias = "str | Callable[..., Any] | Sequence[Any] | Mapping[Any, Any]"
Restrictions: TypeAlias = "str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]"

# Groups and windows
Grouping: TypeAlias = "str | ArrayLike | Callable[[pd.Index], ArrayLike]"
Cells: TypeAlias = int | Sequence[int] | Mapping[str, int]

# Risk figures
Site: TypeAlias = "str | int | ArrayLike | pd.DataFrame"
Sites: TypeAlias = "Site | Iterable[Site]"
Duration: TypeAlias = "float | str | timedelta | np.timedelta64"
Date: TypeAlias = "str | int | date | np.datetime64"
Window: TypeAlias = "Duration | Sequence[Duration]"
Numbers: TypeAlias = "float | ArrayLike"
AreaDependence: TypeAlias = Literal["area", "fit"]
AreaLike: TypeAlias = "Sites | PathLike | Mapping[str, Any] | Geometry"
AreaWeights: TypeAlias = "ArrayLike | Mapping[str, float]"

# Simulation
Shape: TypeAlias = int | Sequence[int]
Method: TypeAlias = Literal["exact", "approximate"]
MarginsLike: TypeAlias = "Margins | Literal['auto', 'ranks', 'gev', 'gpd']"


class RareOptions(FieldOptions, total=False):
    """Those of `as_field` and `empirical_extremogram` that `fit` and `autofit` do not spell out."""

    normalize: Normalize
    A: Interval
    B: Interval


class CountOptions(RareOptions, total=False):
    """Those of `as_field` and `empirical_extremogram`, but for the lags and the threads."""

    quantile: Levels
    margins: MarginKind
    max_distance: float | None
    time_lags: Lags | None
    tail: Tail
    by: SeasonLabels | None


class FitOptions(CountOptions, total=False):
    """Those of `fit`, but for the family, the random numbers and the threads."""

    lags: Lags | None
    weights: Weights
    bias_correction: Correction | None
    level_weights: LevelWeights | None
    weight_kwds: Mapping[str, Any] | None
    start_params: Params | None
    cov_type: CovType | None
    cov_kwds: Mapping[str, Any] | None
