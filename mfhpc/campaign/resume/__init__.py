"""Opens a campaign folder for a study: anew, to resume, to extend or to amend."""
