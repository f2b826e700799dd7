"""TEMPORARY: import these from extremofit.models and extremofit.registry."""

from extremofit.models import ExtremogramModel, Model, ModelLike, Variogram, as_model
from extremofit.registry import get_model

model_from_dict = Model.from_dict

__all__ = ["ExtremogramModel", "ModelLike", "Variogram", "as_model", "get_model", "model_from_dict"]
