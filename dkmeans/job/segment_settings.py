"""The settings of `dkmeans segment`, apart so that its help loads no image code."""

from typing import Literal

from pydantic import Field

from dkmeans.settings import FitSettings, Settings


class SegmentSettings(Settings):
    """What decides how an image is repainted."""

    k: int = Field(ge=1, le=2**16, description="Number of colors.")
    color_space: Literal["rgb", "lab"] = Field(
        "rgb", description="Where colors are compared; lab follows the eye more closely."
    )
    position_weight: float = Field(
        0.0,
        ge=0,
        le=1000,
        description="Above 0, nearby pixels tend to go together. At 1, crossing the image counts "
        "like one channel going from dark to full.",
    )
    seed: int = FitSettings.model_fields["seed"]  # type: ignore[assignment]
