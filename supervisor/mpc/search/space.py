"""What the search keeps between calls, and its work space."""

import numpy as np

from ....models.bundle import Bundle
from ....models.kernel import Floats, Ints, Records, States, record_type

MEMORY = record_type(
    price_cost=float,  # of the plan, when it was last searched
    cost=float,  # of the plan that is to be searched from
    age_s=float,
    due_s=float,  # until the plan's first switch
    work=np.int64,
)


class Space(Bundle):
    period_s: float  # between calls
    budget: int  # of work, for one call
    negligible: float  # of the cost: a move that cannot gain more is not made
    exact: bool  # otherwise the descent's choice stands, if it meets the limits
    memory: Records  # one record
    errors_v: Floats  # of each pack in each stage, as they were at the last search
    trial: States  # a second plan
    runs: Records  # for each pack
    items: Records  # for each module
    # For `bounds`.
    spans: Ints
    table: np.ndarray
    finals: np.ndarray
    rests: Floats
    # For `sets` and `sweep`.
    sets: Records
    hulls: Ints
    heap: Records
