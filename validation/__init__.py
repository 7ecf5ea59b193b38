"""Ground-truth posteriors, checks of trackers, the price of anarchy, rates and studies."""

__all__: list[str] = []
