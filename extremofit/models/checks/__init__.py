"""Whether a formula is valid, identifiable, differentiable and mixing."""
