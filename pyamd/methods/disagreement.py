"""How far a guide and the user's potential disagree, for the summary."""

import math
from typing import Any

import numpy as np

from pyamd.catalogue.guidance import Guidance
from pyamd.engine.model import Model


def disagreement(
    model: Model, guidance: Guidance, more: list[tuple[float, float]], warnings: dict[str, str]
) -> dict[str, Any]:
    """`more` are the barriers of paths between given ends: the guide's, and the user's."""
    assert model.guide
    pairs = guidance.pairs() + [pair for pair in more if math.isfinite(pair[0])]
    differences = np.array([theirs - ours for theirs, ours in pairs])
    if guidance.lacked:
        warnings["guide_lacks_path"] = (
            f"The guide lacks a path of {min(guidance.lacked):.3g} {model.units.energy}, which "
            "searches without it found. That path is used, but the guide may lack others: compare "
            "with a run that has another guide, or none."
        )
    warnings.pop("guide_useless", None)
    if guidance.unguided > 0.5 * guidance.searches:
        warnings["guide_useless"] = (
            f"The guide has no minimum near the state, so {guidance.unguided} of "
            f"{guidance.searches} searches ran without it. The results hold, but a guide that is "
            "closer to the potential would save force calls."
        )
    return {
        "source": model.guide.model.source,
        "force_error": model.guide.force_error,
        "confirmed": len(pairs),
        "dropped": sum(each.is_dropped for each in guidance.proposals),
        "lacked": len(guidance.lacked),
        "mean_difference": float(differences.mean()) if pairs else None,
        "largest_difference": float(max(differences, key=abs)) if pairs else None,
    }
