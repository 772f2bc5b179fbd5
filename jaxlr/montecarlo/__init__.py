"""Run a trial many times: in batches, on every device, in flat memory, and resumably."""

from jaxlr.montecarlo._run import monte_carlo
from jaxlr.montecarlo._summary import Summary

__all__ = ["Summary", "monte_carlo"]
