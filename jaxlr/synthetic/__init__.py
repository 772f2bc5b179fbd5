"""Test matrices: of low rank, channels, wideband stacks, and sequences."""

from jaxlr.synthetic._cdl import cdl, cdl_paths
from jaxlr.synthetic._clusters import Site, clustered_channel, mmwave_channel, site
from jaxlr.synthetic._elements import with_element_errors
from jaxlr.synthetic._matrices import low_rank, low_rank_factors
from jaxlr.synthetic._paths import from_paths

__all__ = [
    "Site",
    "cdl",
    "cdl_paths",
    "clustered_channel",
    "from_paths",
    "low_rank",
    "low_rank_factors",
    "mmwave_channel",
    "site",
    "with_element_errors",
]
