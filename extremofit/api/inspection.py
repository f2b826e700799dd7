"""`inspect`: a summary of data as they were read, before anything is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from extremofit._core import SYNTAXES, Syntax, check_choice
from extremofit.data import Fault, Field, FieldStatistics, field_statistics
from extremofit.io import Data, FieldOptions, as_field, screened
from extremofit.reporting import describe_data, draw_census, gaps_of, largest_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """What `inspect` found. Print it, or draw it with `plot`.

    Attributes
    ----------
    field : Field
        The data as they were read, with their `layout` and `notes`.
    """

    field: Field
    _statistics: FieldStatistics

    @property
    def missing(self) -> float:
        """The share of the values that are missing, gaps in time not counted."""
        return float(1 - self._statistics.row_count.sum() / self.field.values.size)

    @property
    def dry(self) -> float:
        """The share of zeros among the values that are not missing."""
        known = int(self._statistics.row_count.sum())
        return self._statistics.zeros / known if known else np.nan

    @property
    def gaps(self) -> pd.DataFrame:
        """The rows `after` and `before` which time steps are absent, and how many `steps`."""
        return gaps_of(self.field)

    @property
    def largest(self) -> pd.DataFrame:
        """The `value`, `row` and `site` of the five largest values, at most one of each row."""
        return largest_values(self.field, self._statistics)

    @property
    def findings(self) -> pd.DataFrame:
        """The faults that screening found.

        The columns are `fault`, `site`, `start`, `end`, the number of values (`size`), the code,
        factor or shift (`figure`), and the `treatment`.
        """
        return pd.DataFrame(self.field.findings, columns=Fault._fields)

    def summary(self, *, syntax: Syntax = "python") -> str:
        """All of this as text.

        Parameters
        ----------
        syntax : {"python", "command"}, default "python"
            Whether advice names Python's options or the command's flags.

        Returns
        -------
        str
            What printing the inspection shows.
        """
        check_choice("syntax", syntax, SYNTAXES)
        return describe_data(self.field, self._statistics, syntax)

    def plot(self) -> Figure:
        """Draw a map of each site's mean, and a time line of the values and of what is missing.

        Faults are marked on both.

        Returns
        -------
        Figure
            A new figure.
        """
        return draw_census(self.field, self._statistics)

    def __repr__(self) -> str:
        return self.summary()


def inspect(data: Data, **options: Unpack[FieldOptions]) -> Inspection:
    """Summarise data as they were read: the variable, the sites, the times and the values.

    Parameters
    ----------
    data : Field, or what `as_field` takes
        Lazy data are read through twice.
    **options
        Those of `as_field`. Doubtful values are shown and kept, unless `suspect` says otherwise.

    Returns
    -------
    Inspection
        Print it, or draw it with `plot`.

    Examples
    --------
    >>> import pandas as pd, extremofit as xf
    >>> found = xf.inspect(pd.Series([0, 4.5, None, 0, 0], index=[1, 2, 3, 7, 8]))
    >>> found.dry, found.gaps.steps.tolist(), found.largest.value.tolist()[0]
    (0.75, [3], 4.5)
    """
    if not isinstance(data, Field):
        options.setdefault("suspect", "keep")
    field = screened(as_field(data, **options))
    return Inspection(field, field_statistics(field))
