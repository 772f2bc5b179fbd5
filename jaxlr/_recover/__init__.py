"""Fill a table with no one to tune the fit, and judge it on entries that it has not seen."""

from jaxlr._recover.result import Recovery
from jaxlr._recover.run import recover

__all__ = ["Recovery", "recover"]
