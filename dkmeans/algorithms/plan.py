"""The one place where the methods of a search are chosen. A fit, a sweep and a refit all ask here.

Every choice follows from the size and kind of the problem, and never from how its rows are cut into
blocks, so the result is the same on any cluster.
"""

from dataclasses import dataclass, replace
from enum import StrEnum

from dkmeans.algorithms.effort import EFFORTS, Effort
from dkmeans.algorithms.problem import Problem
from dkmeans.algorithms.refinement.coreset import coreset_size, takes_every_row
from dkmeans.core.settings import FitSettings

LARGE_K, LARGE_PASS = 256, 2**31
"""Mini-batches need at least this k, and this many rows times centers times columns in a pass.
They were measured on passes some ten times as large; the limits are a judgment."""
ROWS_A_CENTER, HUGE_PASS = 12, 2**38
"""With few rows a center, mini-batches end some percent above the cost of the usual search. So
with fewer than 12 they are used only where that search would take minutes."""
CHEAP_CENTERS = 2**17
"""Up to this many values in the centers, pruned iterations cost little, and follow the batches."""
LOCAL_VALUES, LOCAL_PASS, LOCAL_CORESET_PASS = 2**23, 2**27, 2**24
"""The most values that the local solver takes, and the most values times centers in a whole table
and in a coreset. Beyond that, breathing k-means on the screen did as well in the same time."""
SLOW_PASS = 2**26
"""From this many rows times (columns + 16) on, the search runs on a sample of at most a fifth."""
SAMPLED_A_CENTER, LARGE_SAMPLE = (512, 8192), 2**19
"""The sample's least and usual rows for each center, and a size that is always cheap enough. Its
centers cost about 1 / (rows a center) more than those of all the rows."""
THIN = 16
"""With this many columns per nonzero, two rows share few columns, as documents do. A judgment."""
SPLITTING = "seeding by splitting clusters"


class Refinement(StrEnum):
    """How the first centers are improved. Each value is what the summary says."""

    NONE = ""
    BREATHING = "breathing k-means"
    LOCAL = "breathing k-means with Hartigan's method"
    HARTIGAN = "Hartigan's method with splits and merges"
    BATCHES = "mini-batches that split and merge clusters"


@dataclass(frozen=True)
class SearchPlan:
    sample: int | None
    """If set, all the stages run on this many rows, and the result is checked on all the rows."""
    seeding: str | None
    """The name of a method, or None if the centers are given."""
    seeds_from_sample: bool
    refinement: Refinement
    effort: Effort
    """The effort for the seeding and the refinement, which may be less than the user asked for."""
    on_coreset: bool
    """Whether the refinement sees a weighted sample rather than every row."""
    momentum: bool
    lloyd_follows: bool
    """False if the batches leave so little to gain that only the final labels remain."""
    free_first: bool
    """Whether Lloyd runs without prices first. That result may already keep the size limits."""
    priced: bool
    n_tries: int

    @property
    def in_batches(self) -> bool:
        return self.refinement is Refinement.BATCHES

    @property
    def ends_early(self) -> bool:
        """Whether a run may be finished before Lloyd's iteration on all the rows."""
        return (self.in_batches or self.sample is not None) and not self.priced


def choose_plan(problem: Problem, settings: FitSettings, has_start: bool = False) -> SearchPlan:
    # Under tight size limits the search without them only gives a start, so it is kept short.
    tight = bool(problem.sizes and problem.sizes.tight)
    effort = EFFORTS["quick"] if tight else problem.effort
    k, refinement = settings.k, _refinement(problem, settings, has_start)
    if refinement is Refinement.BREATHING and _fits_in_a_block(problem, k, effort):
        refinement = Refinement.LOCAL
    batched, cheap = refinement is Refinement.BATCHES, k * problem.data.width <= CHEAP_CENTERS
    if batched and cheap and effort is not EFFORTS["quick"]:  # Lloyd's iterations do the rest.
        effort = replace(effort, epochs=0.35 * effort.epochs)
    on_coreset = bool(refinement) and not batched and not takes_every_row(problem.data, k, effort)
    patient = _is_patient(effort, settings)
    splits = refinement is Refinement.LOCAL and settings.init == "k-means||" and not on_coreset
    seeding = "two-level seeding" if batched else SPLITTING if splits else settings.init
    of_means = on_coreset or (batched and cheap)
    of_means &= problem.least_squares and refinement is not Refinement.HARTIGAN
    by_sample = of_means and not (patient or has_start or problem.sizes or problem.all_rows)
    return SearchPlan(
        sample=_sample_size(problem, k) if by_sample else None,
        seeding=None if has_start else seeding,
        # The coreset is drawn from all the rows, and so finds what the sample has missed.
        seeds_from_sample=on_coreset and not has_start and settings.init == "k-means||",
        refinement=refinement,
        effort=effort,
        on_coreset=on_coreset,
        momentum=(on_coreset or batched) and problem.least_squares,
        lloyd_follows=not batched or cheap or patient,
        free_first=not tight,
        priced=problem.sizes is not None,
        n_tries=settings.n_init if not has_start or settings.refine else 1,
    )


def _refinement(problem: Problem, settings: FitSettings, has_start: bool) -> Refinement:
    survey, width = problem.data.survey, problem.data.width
    if not _refines(settings, has_start):
        return Refinement.NONE
    if not problem.least_squares:
        return Refinement.BREATHING
    if survey.is_sparse:
        thin = width >= THIN * survey.row_length and not problem.category_spans
        return Refinement.HARTIGAN if thin else Refinement.BREATHING
    large = _suits_batches(settings, survey.n_weighted, width, has_start)
    return Refinement.BATCHES if large else Refinement.BREATHING


def _refines(settings: FitSettings, has_start: bool) -> bool:
    return settings.k > 1 and (not has_start if settings.refine is None else settings.refine)


def _is_patient(effort: Effort, settings: FitSettings) -> bool:
    return effort.breathing > 1 or settings.tol < FitSettings.model_fields["tol"].default


def _suits_batches(settings: FitSettings, n_rows: int, width: int, has_start: bool) -> bool:
    least = LARGE_PASS if n_rows >= ROWS_A_CENTER * (k := settings.k) else HUGE_PASS
    large = LARGE_K <= k < n_rows and n_rows * k * (width + 8) >= least
    return large and (has_start or settings.init == "k-means||")


def has_only_batches(settings: FitSettings, n_rows: int, width: int, has_start: bool) -> bool:
    """Before the rows are read: whether a search of means on dense rows will run no Lloyd."""
    lloyd = has_start or settings.k * width <= CHEAP_CENTERS or settings.limits_sizes
    lloyd = lloyd or settings.n_init > 1 or _is_patient(EFFORTS[settings.effort], settings)
    return (
        not lloyd and _refines(settings, False) and _suits_batches(settings, n_rows, width, False)
    )


def _fits_in_a_block(problem: Problem, k: int, effort: Effort) -> bool:
    """Whether the rows, or their coreset, suit the local solver. It expands sparse rows."""
    data, size = problem.data, coreset_size(k, problem.data.survey.row_length, effort)
    whole = takes_every_row(data, k, effort)
    values = data.width * (data.survey.n_weighted if whole else size)
    most = (LOCAL_PASS if whole else LOCAL_CORESET_PASS) * effort.coreset
    small = values <= LOCAL_VALUES and k * values <= most and k <= 1024
    return small and problem.least_squares and not problem.metric.embeds


def _sample_size(problem: Problem, k: int) -> int | None:
    survey, (least, usual) = problem.data.survey, SAMPLED_A_CENTER
    size = min(max(LARGE_SAMPLE, usual * k), survey.n_weighted // 5)
    slow = survey.n_weighted * (survey.row_length + 16) >= SLOW_PASS
    return size if slow and size >= least * k else None


def in_words(plan: SearchPlan, problem: Problem) -> str:
    """The stages in their order, for the summary."""
    lloyd = "Lloyd's algorithm" + " with momentum" * plan.momentum
    prices = "Lloyd's algorithm with prices for the size limits"
    stages = [
        f"a sample of {problem.data.survey.n_weighted:,} rows" if problem.all_rows else "",
        f"a sample of about {plan.sample:,} rows" if plan.sample else "",
        (plan.seeding or "given centers") + " on a sample" * plan.seeds_from_sample,
        plan.refinement + " on a coreset" * plan.on_coreset,
        lloyd if plan.lloyd_follows and plan.free_first else "",
        "a check on all the rows, and a new search if they have outliers" if plan.sample else "",
        prices + ", if they bind" * plan.free_first if plan.priced else "",
        f"the best of up to {plan.n_tries} tries" if plan.n_tries > 1 else "",
    ]
    return "; ".join(filter(None, stages))
