"""What methods share: their view of a campaign, Markov kernels, densities and intervals."""
