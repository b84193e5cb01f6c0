"""The fixed-pack baseline: every module is always inserted, and nothing controls the packs' shares."""

from ...estimators.state import PackState
from ...models.site.site import Site
from .passive import PassiveLoop


class FixedPacks(PassiveLoop):
    """Conventional packs without switches. Their limits are those of their weakest module."""

    def __init__(self, site: Site) -> None:
        super().__init__(site, sub_cells=False)
        self.command.states[:] = 1

    def state(self) -> tuple[PackState, ...]:
        return self.estimator.state()
