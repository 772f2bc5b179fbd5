"""`sense` on a stack of matrices, or with arrays: pairs of beams, and one fit to them all."""
