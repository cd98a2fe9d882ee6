"""The report as a notebook widget."""
