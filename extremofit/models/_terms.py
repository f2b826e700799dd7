from extremofit.models.terms import Term, additive_terms  # noqa: F401  # TEMPORARY
