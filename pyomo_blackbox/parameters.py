"""The algorithm's parameters, in one table. They are internal, and none is a user's option.

The regression gate sets them by name, so an ablation needs no change to the code. Limits that
only bound time or memory stay beside the code that they bound.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any


@dataclass
class Parameters:
    """Each switch turns a heuristic on, and each number has its meaning beside it.

    Lengths are shares of each variable's range, in the maximum norm, unless they are in *radii* of
    the trust region. A *simplex* is n + 1 calls, the cost of a gradient in n variables.
    """

    # The trust region

    restart_radius: float = 0.25  # About one basin of a box that holds several.
    wide_radius: float = 0.5  # Where the algebra or other configurations guide long steps.
    users_start_radius: float = 0.15  # That search is meant to stay in its basin.
    coarse_resolution: float = 1e-3  # A search ends at this radius, which is enough to rank optima.
    fine_resolution: float = 1e-7  # The polish goes on to here, where roundoff decides.
    finest_resolution: float = 1e-11  # Points closer than this are all but one.
    refine_toward_zero: bool = True  # Go on below the resolution while the objective nears zero.
    good_ratio: float = 0.6  # Above this the region may grow to twice the step.
    poor_ratio: float = 0.1  # Above this it may shrink to the step, and below it must shrink.
    slow_shrink: float = 0.9  # A poor step teaches the surrogates, so the next may succeed.
    fast_shrink: float = 0.5  # After more poor steps in a row than a gradient needs.
    shrink_to_steps: float = 4.0  # It also shrinks to so many lengths of a poor step...
    most_shrink: float = 0.2  # ...but not below this share of its radius.
    first_penalty: float = 0.3  # Of the samples' weight on violation. Steps raise it as needed.
    negligible_reduction: float = 1e-9  # Of the objective: no simulator is more precise.
    screened_start: bool = True  # Start the subsolver at the best of some random points.
    other_radii: tuple[float, ...] = (0.5, 2.0)  # In step lengths: regions for further workers.

    # Geometry

    poised_reach: float = 4.0  # In radii: the samples that count.
    poised_extent: float = 0.15  # In radii: how far they must extend in their thinnest direction.

    # Nonsmooth objectives

    nonsmooth_steps: bool = True  # Step on a model with hinges where the surrogates stall.
    hinge_evidence: float = 0.25  # Of a quadratic's misfit: the hinges must leave less.
    hinge_calls: int = 12  # In simplices: the nearest calls that are fitted.
    most_hinged_variables: int = 12  # With more, a budget seldom holds calls for several pieces.
    nonsmooth_radius: float = 0.1  # Of the first step: a smooth search stalls at a far smaller one.
    nonsmooth_patience: tuple[int, int] = (4, 8)  # In simplices; the second with integers alone.

    # Feasibility restoration

    restoration: bool = True
    direct_substitution: bool = True
    restoration_stalls: int = 4  # Short steps that fail to halve the violation, at most.

    # Hidden constraints

    edge_reach: float = 4.0  # In radii: an edge whose failures are all farther bounds no step.
    edge_curvatures: tuple[float, ...] = (2.0, 8.0, 64.0)  # Priors, over an input's range.
    edge_margin: float = 1.0  # In errors of the edge's place.
    crawl_window: int = 3  # In simplices. A search beside edges pauses if so many calls gain...
    crawl_gain: float = 0.02  # ...less than this share of all that it has gained.
    most_edges: int = 4  # That meet in a corner of one flag, or of one black box's failures.
    long_step_period: int = 3  # Beside edges, one step in so many is long. Zero turns that off.
    long_step_radii: tuple[float, float] = (0.03, 0.4)  # Drawn evenly in the logarithm.
    long_step_spacing: float = 0.25  # In radii: its surrogates see the best call of such a cluster.
    hopeless_chance: float = 0.1  # A sample with a smaller chance of success is skipped...
    skip_audit: int = 10  # ...but for one in so many, by which a wrong belief is found out.

    # Flags, sentinels and missing outputs

    recognize_outputs: bool = True
    gap_back_off: float = 1.0  # In errors: from constraints beyond which outputs are missing.
    most_flag_values: int = 6  # With more, an output's value measures how far a limit is missed.
    huge_sentinel_ratio: float = 1e6  # Of a huge code to the largest other value.
    # Of the other values' range: the distance of a repeated code of nines, and of any other.
    sentinel_gaps: tuple[float, float] = (0.1, 3.0)

    # Integers

    rounding: bool = True  # Round the relaxation on the surrogates, in place of branch and bound.
    roundings: int = 100  # Random ones, from which the beam search starts.
    beam_width: int = 4  # It keeps so many feasible points, and as many of the best merit...
    beam_rounds: int = 8  # ...for so many moves, which is about as far as the surrogates hold.
    most_branched_integers: int = 50  # With more, a trust-region search takes too long.
    integer_search_calls: int = 4  # In simplices: that search's calls among many integers.
    integer_patience: int = 2  # For each variable: calls without a better neighbour.
    annealing_calls: int = 60  # For each variable.
    annealing_heat: tuple[float, float] = (0.16, 0.08)  # First and last, of a move's median rise.
    annealing_greed: float = 3.0  # How much it favours values that have fared well.

    # The multistart

    start_spacing: float = 0.17  # Of the box's diagonal: a start has no better sample this near.
    working_start_calls: int = 4  # In simplices: a restart's calls, at most, while they all fail.
    crowded_start_spacing: float = 0.05  # The spacing of a start that such calls have found.
    search_from_users_start: bool = True
    same_basin: float = 0.1  # A search this near to a better optimum would only find it again.
    settling_step: float = 0.08  # A search whose steps are shorter has chosen its basin...
    hopeless_reduction: float = 0.1  # ...and is abandoned if they gain less than this of its lag.
    young_search: int = 3  # In simplices: until then, short and modest steps may still lead far.
    fruitless_restarts: int = 20  # So many in a row that find nothing better end the multistart.
    polish_reserve: int = 2  # In simplices: the last calls, kept for the polish.
    category_patience: int = 2  # In simplices: a category's calls before it may be abandoned.
    prediction_margin: float = 3.0  # Another configuration may gain this many times its prediction.

    # Perturbations of the incumbent

    perturbations: bool = True
    perturbation_radii: tuple[float, float] = (0.01, 0.4)  # Drawn evenly in the logarithm.
    perturbation_core: float = 0.3  # In radii: the search has already seen what lies closer.
    most_perturbations: int = 6  # In simplices, between two restarts.
    optimism: float = 1.5  # In standard deviations: the most that surrogates are assumed to err.
    hopeless_deviations: float = 3.0  # A point that needs more to win gets no call...
    selective_restarts: int = 5  # ...until so many in a row were fruitless.

    # Noise

    noisy_design: int = 4  # In simplices, before the first search.
    noisy_starts: int = 4
    noisy_exploring_share: float = 0.45  # Of the budget: after it, no further search begins.
    noisy_search_steps: int = 8  # Of a new search, before it must compete with the others.
    noisy_batch_growth: float = 0.25  # A batch is this share of its search's calls so far.
    noisy_reach: float = 2.5  # The region reaches this many times as far as recent steps and draws.
    smallest_noisy_radius: float = 1e-4
    widest_noisy_design: float = 0.3  # The surrogates judge what a call that far off is worth.

    # Superstructures

    covering_share: float = 0.5  # Of the budget, at most.
    noisy_covering: int = 3  # Times as many calls as without noise.
    search_each_unit: bool = True  # Give each a local search in its best flowsheet.
    optimistic_starts: int = (
        2  # For each unit: calls in open flowsheets before the first restart...
    )
    master_optimism: float = 1.0  # ...if errors of so many standard deviations would let them win.
    ruling_deviations: float = 3.0  # A flowsheet is ruled out if it loses even with such errors...
    ruling_distance: float = 0.15  # ...and each unit has a call this near to where it would run.
    pause_incumbent: bool = True  # While its search gains nothing, open flowsheets get turns.
    judge_by_trial: bool = True  # An infeasible search is kept or abandoned for its trial point.
    flowsheet_restarts: int = 2  # Further starts on the surrogates, while there is time.
    master_patience: int = 20  # The master problem's flowsheets in a row that are no better.
    # Rounds of neighbours, the first with one new disjunct and the others with two; and the
    # master's flowsheets that do not even promise to be better.
    selection_rounds: int = 4
    flowsheet_setbacks: int = 2  # A flowsheet whose prediction has misled so often gets no more.
    # Reductions that are worth a call: of the objective, and of its scatter while a unit waits.
    flowsheet_reductions: tuple[float, float] = (1e-4, 1e-2)
    shortest_turn: int = 4  # In simplices, of the global method in one flowsheet.

    # Pareto fronts. Improvements are hypervolumes, with the front scaled to the unit cube.

    least_hypervolume: float = 2e-4  # Without a budget. Two objectives then get some 30 points.
    negligible_hypervolume: float = 1e-6
    anchor_potential: float = 0.1  # An anchor point that was never sought comes before most zones.
    target_discount: float = 0.25  # Factor on an expected improvement, for each poor attempt.
    pareto_solves: int = 4  # For one call; twice as many while none finds much.
    pareto_growth: float = 1.5  # Of the radius, after an accurate prediction.
    pareto_shrink: float = 0.7  # After any other.
    smallest_pareto_radius: float = 0.02
    pareto_long_step: float = 0.1  # After a longer one, refit at its end and solve again.
    pareto_back_off: float = 1.5  # From limits on outputs, in median errors of prediction...
    pareto_back_off_memory: int = 5  # ...over so many calls.
    pareto_restorations: int = 5  # Steps from one infeasible trial point, at most.
    pareto_random_starts: bool = True  # One solve a call starts in any category or flowsheet...
    random_start_targets: int = 10  # ...for one of so many widest targets.
    random_target: bool = True  # One solve a call is for any target, however narrow.
    revisit_mispredicted: bool = True  # A design that missed its prediction becomes a target.
    active_bound: float = 2e-3  # A variable that moves less far off its bound stays on it.
    exploration_period: int = 7  # One call in so many fills the space. Zero turns that off.
    explore_along_front: bool = True  # Two of three such calls vary only what the front varies...
    constant_along_front: float = 0.25  # ...by more than this share of the largest variance.
    nonsmooth_anchors: bool = True  # Seek an anchor point on a kink where the smooth solve stalls.
    kink_errors: float = 3.0  # Its potential is so many errors of the last prediction...
    kink_decay: float = 0.1  # ...but at least this share of what it was.
    widest_kink_radius: float = 0.3

    # Stopping without a budget

    validation_accuracy: float = 0.15  # Of how much outputs differ: a smaller error is a hit.
    fewest_validations: int = 4  # Hits in a row, or a simplex if that is more.
    validation_radii: tuple[float, ...] = (1.0, 0.2, 1.0, 0.07)  # Ripples show only close by.
    unseen_share: float = 0.1  # Of the box: the most that may be expected to hold unknown optima.
    fewest_fruitless: int = 3  # Restarts since the last improvement.
    nearby_minima_distances: tuple[float, ...] = (0.04, 0.08)  # And up to twice as far.
    surrogate_restarts: int = 10
    runners_up: int = 3  # So many other optima are followed to their ends...
    runner_up_calls: int = 5  # ...each for so many simplices.
    shortest_stall: int = 10  # In simplices, among many integers.
    steady_rounds: int = 4  # That leave a noisy optimum within twice its error...
    fewest_noisy_calls: int = 20  # ...after at least so many simplices.
    fewest_earlier_noisy: int = 40  # For earlier calls to end a search: its restarts are unknown.
    most_noisy_calls: int = 200

    # Plans. All but the first are in simplices.

    largest_first_design: int = 10  # It goes beyond n + 2 calls only up to so many.
    second_design: int = 4
    first_refinement: int = 30  # Before the global method first joins in...
    exploration: int = 5  # ...for so long...
    later_refinement: int = 15  # ...in turns with this.
    method_opening: int = 10  # Of a global method, before the first local search.
    refinement_calls: tuple[int, int] = (20, 100)  # The least and most in a paper's solver.
    cheap_calls: int = 500  # With such a budget, a global model for each call is too slow.
    method_turns: int = 3  # A count: of a paper's method, where the algebra carries structure.

    # The surrogates' heuristics.
    gp_trend: bool = True  # A sparse polynomial trend beside the stationary kernel.
    gp_trend_cubic_pairs: bool = True  # The trend has the terms x y^2.
    gp_full_metric: bool = True  # The kernel's axes may rotate.
    gp_output_transforms: bool = True  # Logarithms and reciprocals of outputs compete.
    gp_log_inputs: bool = True  # So do logarithms of inputs with wide positive ranges.
    gp_per_output: bool = True  # Each of up to 24 outputs has its own hyperparameters.
    gp_cold_restarts: bool = True  # A cold start competes with the warm one now and then.
    gp_far_nugget: bool = True  # Far calls need not be interpolated.
    gp_nearest_by_metric: bool = True  # The learned metric says which calls are nearest.
    gp_jumps: bool = True  # Jumps are taken out of the training sets, and bound the steps.
    gp_skip_tuning_if_predicted: bool = True  # No tuning after a call that was predicted.
    gp_skip_lagging_transforms: bool = True  # An unlikely input transform sits out some fits.
    gp_share_between_instances: bool = True  # Black boxes of one function are fitted together.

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
    gp_pole_ratio: float = 1e6  # So many times the usual slope and curvature is clipped.
    gp_outlier_ratios: tuple[float, float] = (1e3, 1e2)  # To the usual change, and to the next.
    jump_surprise: float = 0.5  # With a larger error than that share, jumps are sought.
    jump_evidence: float = 0.2  # Of the misfit: a jump must leave less.
    jump_gap: float = 0.05  # Calls on its two sides must be this close...
    jump_slope: float = 2.0  # ...and differ so many times as steeply as any others nearby.
    gp_predicted_error: float = 1e-4  # A call's error, over its change from the centre.

    def update(self, **settings: Any) -> None:
        """Set parameters by name, for the whole process."""
        if unknown := settings.keys() - {field.name for field in fields(self)}:
            raise ValueError(f"There is no algorithm parameter {', '.join(sorted(unknown))}.")
        vars(self).update(settings)


PARAMETERS = Parameters()
