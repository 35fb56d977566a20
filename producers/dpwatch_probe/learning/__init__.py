"""The one learner: from columns of settled outputs to projections in which the two sides differ.

A projection is a fixed function of one output, so a poor one costs time and never causes a false alarm.
"""
