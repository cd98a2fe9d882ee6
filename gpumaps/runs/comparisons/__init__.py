"""Comparing methods and settings over seeds, from configs or from estimators."""
