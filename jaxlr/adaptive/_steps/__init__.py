"""The steps that the methods share: measure a block, judge its rank, and conclude from a subspace."""
