"""The algorithm's parameters, in one table. They are internal, and none is a user's option.

The regression gate sets them by name, so an ablation needs no change to the code. Limits that
only bound time or memory stay beside the code that they bound.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any


@dataclass
class Parameters:
    """Each switch turns a heuristic on, and each number has its meaning beside it."""

    # The surrogates' heuristics.
    gp_trend: bool = True  # A sparse polynomial trend beside the stationary kernel.
    gp_full_metric: bool = True  # The kernel's axes may rotate.
    gp_output_transforms: bool = True  # Logarithms and reciprocals of outputs compete.
    gp_log_inputs: bool = True  # So do logarithms of inputs with wide positive ranges.
    gp_per_output: bool = True  # Each of up to 24 outputs has its own hyperparameters.
    gp_far_nugget: bool = True  # Far calls need not be interpolated.
    gp_nearest_by_metric: bool = True  # The learned metric says which calls are nearest.
    gp_clip_poles: bool = True  # Outputs at a pole are clipped.
    gp_skip_tuning_if_predicted: bool = True  # No tuning after a call that was predicted.
    gp_skip_lagging_transforms: bool = True  # An unlikely input transform sits out some fits.
    gp_share_between_members: bool = True  # Black boxes of one function are fitted together.
    gp_unpool_unlike_members: bool = True  # They are not, if that predicts worse.

    # The surrogates' numbers. Priors and penalties are in nats.
    gp_cold_steps: int = 15  # L-BFGS steps on the hyperparameters from a cold start.
    gp_warm_steps: int = 6  # The same from the last fit's.
    gp_retune_share: float = 0.02  # Exact fits are tuned once this share of their calls is new,
    gp_restart_share: float = 0.15  # and restarted after this share.
    gp_regression_retune_share: float = 0.2  # The same for noise, integers and failures,
    gp_noisy_restart_share: float = 0.4  # and after which a noisy fit's transforms all compete.
    gp_anisotropy_prior: float = 0.5  # Pulls the logarithms of the length scales together.
    gp_length_prior: float = 0.2  # Pulls them toward a few times the extent of the calls.
    gp_rotation_prior: float = 1.5  # Pulls the metric toward the axes, for each input.
    gp_interpolation_prior: float = 0.2  # Pulls an exact fit's nugget down, for each e-fold.
    gp_catching_up: float = 3.0  # What a lagging input transform is credited for each fit.
    gp_transform_penalty: float = 1.5  # What an output transform must gain.
    gp_wide_ratio: float = 3.0  # Upper over lower bound, above which a range is wide.
    gp_pole_ratio: float = 1e6  # So many times the usual slope and curvature is a pole.
    gp_predicted_tolerance: float = 1e-4  # A call's error, over its change from the centre.

    def update(self, **settings: Any) -> None:
        """Set parameters by name, for the whole process."""
        if unknown := settings.keys() - {field.name for field in fields(self)}:
            raise ValueError(f"There is no algorithm parameter {', '.join(sorted(unknown))}.")
        vars(self).update(settings)


PARAMETERS = Parameters()
