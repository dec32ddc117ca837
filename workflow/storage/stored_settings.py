"""A store's settings, as this version means them."""

from collections.abc import Mapping
from typing import Any

from ..settings.config import Config


def is_from_first_version(root: Mapping[Any, Any]) -> bool:
    """Whether version 0.1.0 was the last to run this store. Later ones record themselves."""
    return "written_by" not in root


def stored_config(root: Mapping[Any, Any]) -> Config:
    """A store's settings.

    Version 0.1.0 filled in fit.covariance = "stored" whether or not the suite had set it, so that value is
    dropped.
    """
    settings = root["config"]
    if has_filled_in_covariance(root):
        settings = settings | {"fit": settings["fit"] | {"covariance": None}}
    return Config.model_validate(settings)


def has_filled_in_covariance(root: Mapping[Any, Any]) -> bool:
    return is_from_first_version(root) and root["config"].get("fit", {}).get("covariance") == "stored"
