"""Runs, checks, resumes, stops and opens campaigns."""
