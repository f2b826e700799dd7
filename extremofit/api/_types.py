"""The types of the public functions' arguments. Nothing here is imported to name it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

if TYPE_CHECKING:
    from datetime import timedelta

    import numpy as np
    import pandas as pd
    from numpy.typing import ArrayLike

    from extremofit._core import PathLike
    from extremofit.margins import Margins
    from extremofit.models import Domain, Expr


class Geometry(Protocol):
    """A shape of shapely, geopandas or their like."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


# Counting
Lags: TypeAlias = "ArrayLike"
Levels: TypeAlias = float | Iterable[float] | Literal["auto"]
MarginKind: TypeAlias = Literal["local", "common"]
Normalize: TypeAlias = Literal["pairs", "domain"]
Tail: TypeAlias = Literal["upper", "lower"]
Seasons: TypeAlias = "Literal['season', 'month'] | ArrayLike"

# Models
Offsets: TypeAlias = "ArrayLike | pd.DataFrame"
Params: TypeAlias = "Mapping[str, float] | pd.Series | ArrayLike"
Domains: TypeAlias = "Mapping[Any, str | Domain | Sequence[float] | Expr]"

# Fitting
Weights: TypeAlias = (
    "Literal['fitted', 'extremogram', 'identity', 'exponential', 'optimal']"
    " | ArrayLike | Callable[[pd.Series], ArrayLike]"
)
LevelWeights: TypeAlias = "Literal['precise', 'equal', 'rare', 'rarest'] | ArrayLike"
Correction: TypeAlias = Literal["exact", "first-order"]
CovType: TypeAlias = Literal["auto", "sandwich", "subsampling", "bootstrap"]
Restrictions: TypeAlias = "str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]"

# Groups and windows
Grouping: TypeAlias = "str | ArrayLike | Callable[[pd.Index], ArrayLike]"
Cells: TypeAlias = int | Sequence[int] | Mapping[str, int]

# Risk figures
Site: TypeAlias = "str | int | ArrayLike | pd.DataFrame"
Sites: TypeAlias = "Site | Iterable[Site]"
Duration: TypeAlias = "float | str | timedelta | np.timedelta64"
Window: TypeAlias = "Duration | Sequence[Duration]"
Numbers: TypeAlias = "float | ArrayLike"
AreaDependence: TypeAlias = Literal["area", "fit"]
AreaLike: TypeAlias = "Sites | PathLike | Mapping[str, Any] | Geometry"
AreaWeights: TypeAlias = "ArrayLike | Mapping[str, float]"

# Simulation
Shape: TypeAlias = int | Sequence[int]
Method: TypeAlias = Literal["exact", "approximate"]
MarginsLike: TypeAlias = "Margins | Literal['ranks', 'gev', 'gpd']"
