"""What can be done with a campaign: run, check, resume, stop and open it."""
