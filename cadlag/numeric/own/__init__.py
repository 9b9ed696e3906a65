"""Lowering on each subject's own timeline.

The risk-set sweep visits every subject at every time of the sample, unless the expression separates. A process that
needs no total over the sample can instead be followed along each subject's own events, or its cluster's, which takes
time in proportion to the rows.
"""
