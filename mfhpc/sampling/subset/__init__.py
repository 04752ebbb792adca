"""Subset simulation, on a model of the study or on any function.

Au and Beck, "Estimation of small failure probabilities in high dimensions by subset simulation".
"""
