"""Submits a campaign as a Slurm job, and submits it again at the time limit."""
