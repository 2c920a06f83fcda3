"""Visual localization in Feature Gaussian Splatting maps.

The names in `__all__` are the public Python API. Submodules are internal and may change.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from splathloc.errors import InputError
    from splathloc.geometry.camera import Camera
    from splathloc.geometry.pose import Pose
    from splathloc.localization.localizer import Localizer, Stream, View
    from splathloc.localization.query.near import Near
    from splathloc.localization.results import Localized, NotLocalized, Reason
    from splathloc.workflows.arguments import Photo
    from splathloc.workflows.build import build
    from splathloc.workflows.build_report import BuildReport
    from splathloc.workflows.check import CheckReport, check
    from splathloc.workflows.evaluate import EvaluationReport, evaluate
    from splathloc.workflows.extend import extend

# By default OpenMP's threads spin for milliseconds at each barrier, and one busy neighbour then slows a query
# sevenfold. OpenMP reads this when torch is first imported.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "1000")

__all__ = [
    "BuildReport",
    "Camera",
    "CheckReport",
    "EvaluationReport",
    "InputError",
    "Localized",
    "Localizer",
    "Near",
    "NotLocalized",
    "Photo",
    "Pose",
    "Reason",
    "Stream",
    "View",
    "build",
    "check",
    "evaluate",
    "extend",
]

# Imported on first use, so that `splathloc --help` and `localize --server` never load torch.
_MODULES = {
    "Camera": "geometry.camera",
    "InputError": "errors",
    "Localized": "localization.results",
    "Localizer": "localization.localizer",
    "Near": "localization.query.near",
    "NotLocalized": "localization.results",
    "Pose": "geometry.pose",
    "Reason": "localization.results",
    "Stream": "localization.localizer",
    "View": "localization.localizer",
    "BuildReport": "workflows.build_report",
    "CheckReport": "workflows.check",
    "EvaluationReport": "workflows.evaluate",
    "Photo": "workflows.arguments",
    "build": "workflows.build",
    "check": "workflows.check",
    "evaluate": "workflows.evaluate",
    "extend": "workflows.extend",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'splathloc' has no attribute {name!r}")
    return getattr(import_module(f"splathloc.{_MODULES[name]}"), name)
