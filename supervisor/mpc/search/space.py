"""The state that the search keeps between calls, and its preallocated work arrays."""

import numpy as np

from ....models.compiled.bundle import Bundle
from ....models.compiled.kernel import Floats, Ints, Records, States, record_type
from ..problem import Problem

MEMORY = record_type(
    price_cost=float,  # the plan's price cost at the last search
    cost=float,  # the cost of the plan from which the search starts
    age_s=float,  # the time since the last search
    due_s=float,  # the age at which a plan that contains a switch is searched again
    next_pack=np.int64,  # the next pack of a search in parts that is under way, and otherwise 0
    goes_on=np.bool_,  # whether the last search was still improving when its work ran out
    # For the present call.
    work_left=np.int64,
    is_cut=np.bool_,  # whether a move was skipped or cut short for lack of work
)


class Space(Bundle):
    period_s: float  # the time between calls
    budget: int  # the work allowed for a call with one stage
    most_budgets: float  # the most budgets in any one call
    negligible: float  # A move that cannot gain this fraction of the cost is skipped.
    exact: bool  # If False, the descent's choice is final whenever it meets the limits.
    memory: Records  # one record
    errors_v: Floats  # each pack's error in each stage at the last search
    trial: States  # the plan that a move works on
    # For `stages`.
    starts: States  # a plan for each start
    start_costs: Floats
    seen_costs: Floats
    # For `parts`.
    part: Problem
    before: States
    # For `knapsack` and `descent`.
    runs: Records  # for each pack
    items: Records  # for each module
    # For `bounds`. The arrays from here on have room for the packs of one exact move.
    spans: Ints
    table: np.ndarray
    finals: np.ndarray
    rests: Floats
    # For `sets` and `sweep`.
    sets: Records
    hulls: Ints
    heap: Records

    transient = ("table", "finals", "rests", "sets", "hulls", "heap")
