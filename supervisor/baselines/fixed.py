"""Conventional packs, as a baseline: every module always in, and the currents share as they will."""

from ...estimators.state import PackState
from ...models.site.site import Site
from .passive import PassiveLoop


class FixedPacks(PassiveLoop):
    """Its limits are those of the weakest module."""

    def __init__(self, site: Site) -> None:
        super().__init__(site, sub_cells=False)
        self.command.states[:] = 1

    def state(self) -> tuple[PackState, ...]:
        return self.estimator.state()
