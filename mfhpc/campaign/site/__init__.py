"""`mfhpc check --submit`: one short job that finds out what works at a site."""
