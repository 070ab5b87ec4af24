"""Gives the rule for guessing its groups in the history of a clone."""
