"""An example plugin: models on fixed axes, on the data's own and with a covariate, and a family."""

import extremofit as xf

bridge = xf.Variogram(
    "C*((1 + norm(h1, h2, v*u)**a)**b - 1)",
    params={"C": "(0, oo)", "v": "(0, oo)", "a": "(0, 2]", "b": "(0, 1]"},
    description="One power at short range and another at long range; v turns time into distance",
)


def two_scales(space: int, time: bool) -> xf.Variogram:
    """Local storms of range r inside weather systems of unlimited range."""
    lags = [f"h{i + 1}" for i in range(space)]
    parts = lags + (["v*u" if space else "u"] if time else [])
    distance = f"norm({', '.join(parts)})"
    names = ["C1", "C2", "r"] + (["v"] if space and time else [])
    return xf.Variogram(
        f"C1*(1 - exp(-{distance}/r)) + C2*{distance}",
        params=dict.fromkeys(names, "(0, oo)"),
        space=lags,
        time="u" if time else None,
        description="An exponential variogram plus a linear one",
    )


mixture = xf.Family(
    "w*(2*p - 1 + (1 - p)**(1 + erf(sqrt(delta)/2)))/p + (1 - w)*p**erf(sqrt(delta)/2)",
    params={"w": "[0, 1]"},
    description="Brown-Resnick in a share w of the events, and its inverse in the others",
)


# A covariate: each station's distance to the coast is the column `inland` of the table of stations.
coastal = xf.Variogram(
    "C1*norm(h1, h2, w*(log1p(inland_1) - log1p(inland_2)))**alpha + C2*abs(u)",
    params={"C1": "(0, oo)", "w": "(0, oo)", "alpha": "(0, 2]", "C2": "(0, oo)"},
    covariates=["inland"],
    description="Dependence that falls fastest between the coast and the land just behind it",
)
