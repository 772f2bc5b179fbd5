"""The steps that the methods share: read a block, judge its rank, and conclude from a subspace."""
