"""What the search keeps between calls, and its work space."""

import numpy as np

from ....models.compiled.bundle import Bundle
from ....models.compiled.kernel import Floats, Ints, Records, States, record_type
from ..problem import Problem

MEMORY = record_type(
    price_cost=float,  # of the plan, when it was last searched
    cost=float,  # of the plan that is to be searched from
    age_s=float,
    due_s=float,  # until the plan's first switch
    next_pack=np.int64,  # of a search in parts that is under way; else 0
    goes_on=np.bool_,  # the last search was still gaining when its work ran out
    # In this call.
    work_left=np.int64,
    is_cut=np.bool_,  # a move was left undone, or unfinished, for want of work
)


class Space(Bundle):
    period_s: float  # between calls
    budget: int  # of work, for a call with one stage
    most_budgets: float  # in any one call
    negligible: float  # of the cost: a move that cannot gain more is not made
    exact: bool  # otherwise the descent's choice stands, if it meets the limits
    memory: Records  # one record
    errors_v: Floats  # of each pack in each stage, as they were at the last search
    trial: States  # the plan that a move works on
    # For `stages`.
    starts: States  # a plan for each
    start_costs: Floats
    seen_costs: Floats
    # For `parts`.
    part: Problem
    before: States
    # For `knapsack` and `descent`.
    runs: Records  # for each pack
    items: Records  # for each module
    # For `bounds`. This and the rest has room for the packs of one exact move.
    spans: Ints
    table: np.ndarray
    finals: np.ndarray
    rests: Floats
    # For `sets` and `sweep`.
    sets: Records
    hulls: Ints
    heap: Records

    transient = ("table", "finals", "rests", "sets", "hulls", "heap")
