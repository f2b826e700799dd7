"""The reference lists what extremofit itself defines of a class, and not all that it inherits."""

from functools import reduce

import extremofit


def own_members(name):
    """The public members of a class that are defined in this package."""
    kind = reduce(getattr, name.split(".")[1:], extremofit)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("extremofit")]
    found = {name: value for base in ours for name, value in vars(base).items()}
    described = [n for n, value in found.items() if callable(value) or hasattr(value, "__get__")]
    named = [name for name in described if not name.startswith("_")]
    return sorted(name for name in named if ":meta private:" not in (found[name].__doc__ or ""))


def setup(app):
    app.config.autosummary_context = {"own_members": own_members}
    return {"parallel_read_safe": True, "parallel_write_safe": True}
