"""Check the closed-form designs by gradient descent, and design maps where there is no closed form.

The searches start at random and see neither the closed forms nor the eigenvectors of the noise or a prior.
"""

from jaxlr.optimize._certify import Certificate, certify
from jaxlr.optimize._design_map import FoundDesign, design_map
from jaxlr.optimize._limits import ConstantModulus, Parametrised, PowerCap
from jaxlr.optimize._split import TunedSplit, tune_split
from jaxlr.optimize._verdict import Verdict, Verification
from jaxlr.optimize._verify_design import DesignReport, verify_design, verify_prior_design
from jaxlr.optimize._verify_rank import RankReport, verify_rank
from jaxlr.optimize._verify_water_filling import WaterFillingReport, verify_water_filling

__all__ = [
    "Certificate",
    "ConstantModulus",
    "DesignReport",
    "FoundDesign",
    "Parametrised",
    "PowerCap",
    "RankReport",
    "TunedSplit",
    "Verdict",
    "Verification",
    "WaterFillingReport",
    "certify",
    "design_map",
    "tune_split",
    "verify_design",
    "verify_prior_design",
    "verify_rank",
    "verify_water_filling",
]
